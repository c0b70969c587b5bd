"""Runs `auto` with the default settings on the example plants that pass, with three seeds.

Each run begins in an empty folder. Its row replaces the one of the same commit, plant and seed in
benchmarks/results/baseline.csv, so an interrupted benchmark loses only one run. The exit code is 1
unless all runs pass.
"""

import sys
import tempfile
from pathlib import Path

from support import ROOT
from support.command_line import argument_parser, chosen
from support.records import Row, commit, commit_time, csv_file, record
from support.workflows import (
    WorkflowFailed,
    checkout,
    compile_bytecode,
    quick_settings,
    read_table,
    run_workflow,
    write_config,
)

PLANTS = {
    "pendulum": "src/manifold_mpc/starter.yaml",
    "levitation": "examples/plants/levitation.yaml",
    "motor": "examples/plants/motor.yaml",
    "stiff_reactor": "examples/plants/stiff_reactor.yaml",
    "stirtank": "examples/plants/stirtank.yaml",
    "quadrotor12": "examples/plants/quadrotor12.yaml",
    "quadcopter10": "examples/plants/quadcopter10.yaml",
    "car_blocked": "examples/plants/car_blocked.yaml",
    "parking": "examples/plants/parking.yaml",
    "cartpole": "examples/plants/cartpole.yaml",
    "afti16": "examples/plants/afti16.yaml",
    "bioreactor": "examples/plants/bioreactor.yaml",
    "doubletank": "examples/plants/doubletank.yaml",
    "inverter": "examples/plants/inverter.yaml",
    "heat_pump": "examples/plants/heat_pump.yaml",
    "tclab": "examples/tclab.yaml",
    "reactor_sensors": "examples/reactor_sensors.yaml",
    "cell": "examples/cell.yaml",
    "rod": "examples/rod.yaml",
    "tubular": "examples/tubular.yaml",
}
FIGURES = ("verdict", "cost_ratio", "worst_cost_ratio", "weights", "wall_seconds")


def measure(plant: str, *, seed: int, source: Path, folder: Path, quick: bool) -> Row:
    """Runs the project in `source` on one plant in a new folder, and returns the figures."""
    folder.mkdir()
    config = source / PLANTS[plant]
    settings = {"seed": seed, "results": "results"} | (quick_settings(config) if quick else {})
    overlay = write_config(folder / "overlay.yaml", settings)
    try:
        seconds = run_workflow(folder, "--configfile", config, overlay, source=source)
    except WorkflowFailed:
        return dict.fromkeys(FIGURES, "") | {"verdict": "error"}
    verdict = read_table(folder / "results", "verdicts").iloc[0]
    return {
        "verdict": verdict["verdict"],
        "cost_ratio": f"{verdict['cost_ratio']:.4f}",
        "worst_cost_ratio": f"{verdict['worst_cost_ratio']:.4f}",
        "weights": read_table(folder / "results", "controllers").iloc[0]["weights"],
        "wall_seconds": round(seconds),
    }


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("plants", nargs="*", metavar="PLANT", help="default: every plant")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--revision", help="run this commit, and not the working tree")
    parser.add_argument("--output", type=Path, help="another CSV file for the rows")
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the runs")
    options = parser.parse_args()
    plants = chosen(parser, options.plants, PLANTS)
    output = options.output or csv_file("baseline", quick=options.quick)
    verdicts = set()
    with tempfile.TemporaryDirectory() as temporary:
        runs = (options.keep or Path(temporary)).resolve()
        folders = {
            (plant, seed): runs / f"{plant}-{seed}" for seed in options.seeds for plant in plants
        }
        if taken := [folder for folder in folders.values() if folder.exists()]:
            parser.error(f"{taken[0]} exists already, and each run needs an empty folder")
        runs.mkdir(parents=True, exist_ok=True)
        if options.revision:
            source = checkout(options.revision, Path(temporary, "source"))
        else:
            source = ROOT
            compile_bytecode(source)
        for (plant, seed), folder in folders.items():
            version = {
                "commit_time": commit_time(options.revision),
                "commit": commit(options.revision),
            }
            figures = measure(plant, seed=seed, source=source, folder=folder, quick=options.quick)
            row = {"plant": plant, "seed": seed} | figures | version
            record(output, [row], key=("commit", "plant", "seed"))
            verdicts.add(figures["verdict"])
    return 0 if verdicts == {"pass"} else 1


if __name__ == "__main__":
    sys.exit(main())
