"""Runs `auto` with the default settings on the example plants that pass, with three seeds.

    python benchmarks/baseline.py [PLANT ...] [--seeds 0 1 2] [--revision COMMIT] [--output FILE]

Each run starts from an empty folder. Its row replaces the one of the same plant and seed in the
output, so an interrupted benchmark loses only one run. The exit code is 1 unless all runs pass.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from common import ROOT, checkout, workflow

import pandas as pd

PLANTS = {
    "pendulum": "src/manifold_mpc/starter.yaml",
    "levitation": "examples/plants/levitation.yaml",
    "motor": "examples/plants/motor.yaml",
    "stiff_reactor": "examples/plants/stiff_reactor.yaml",
    "stirtank": "examples/plants/stirtank.yaml",
    "quadrotor12": "examples/plants/quadrotor12.yaml",
    "quadcopter10": "examples/plants/quadcopter10.yaml",
    "car_blocked": "examples/plants/car_blocked.yaml",
    "tclab": "examples/tclab.yaml",
    "reactor_sensors": "examples/reactor_sensors.yaml",
    "rod": "examples/rod.yaml",
    "tubular": "examples/tubular.yaml",
}


def measure(plant: str, seed: int, source: Path, folder: Path) -> dict[str, object]:
    """One row of the table, from a run of the project in `source`."""
    folder.mkdir()
    overlay = folder / "overlay.yaml"
    overlay.write_text(f"seed: {seed}\nresults: results\n")
    row: dict[str, object] = {"plant": plant, "seed": seed}
    try:
        seconds = workflow(folder, "--configfile", source / PLANTS[plant], overlay, root=source)
    except subprocess.CalledProcessError:
        return row | {"verdict": "error"}
    verdict, controller = (
        pd.read_csv(folder / "results" / "tables" / f"{name}.csv").iloc[0]
        for name in ("verdicts", "controllers")
    )
    return row | {
        "verdict": verdict["verdict"],
        "cost_ratio": round(verdict["cost_ratio"], 4),
        "worst_cost_ratio": round(verdict["worst_cost_ratio"], 4),
        "weights": controller["weights"],
        "wall_seconds": round(seconds),
    }


def record(row: dict[str, object], output: Path) -> None:
    """Adds the row to the table, in place of an earlier one of the same plant and seed."""
    earlier = pd.read_csv(output).to_dict("records") if output.exists() else []
    rows = {(each["plant"], each["seed"]): each for each in [*earlier, row]}
    order = sorted(rows, key=lambda key: (list(PLANTS).index(key[0]), key[1]))
    output.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame([rows[key] for key in order]).convert_dtypes().to_csv(output, index=False)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("plants", nargs="*", metavar="PLANT", help="default: every plant")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--revision", help="run this commit, and not the working tree")
    parser.add_argument("--output", type=Path, default=ROOT / "benchmarks/results/baseline.csv")
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the runs")
    options = parser.parse_args()
    if unknown := set(options.plants) - PLANTS.keys():
        parser.error(f"no plant {', '.join(sorted(unknown))}; there are {', '.join(PLANTS)}")
    verdicts = []
    with tempfile.TemporaryDirectory() as temporary:
        runs = (options.keep or Path(temporary)).resolve()
        runs.mkdir(parents=True, exist_ok=True)
        source = checkout(options.revision, Path(temporary, "source")) if options.revision else ROOT
        for seed in options.seeds:
            for plant in options.plants or PLANTS:
                row = measure(plant, seed, source, runs / f"{plant}-{seed}")
                print(*row.values(), sep="\t", flush=True)
                record(row, options.output)
                verdicts.append(row["verdict"])
    return int(set(verdicts) != {"pass"})


if __name__ == "__main__":
    sys.exit(main())
