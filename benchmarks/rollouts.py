"""Counts the closed-loop steps that validation simulates in a second, against release 945c958.

That release trains a controller for each plant. Both versions then simulate it from the same
initial states, with the cost and the constraints, in a process of their own. Each time is the least
processor time of three, after a first pass in which the version compiles what it wants to. The
project's git history is needed.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from baseline import PLANTS
from support import ROOT
from support.command_line import argument_parser, chosen, require_programs
from support.records import QUICK_FOLDER, csv_file, record, significant
from support.workflows import AUTO, checkout, quick_settings, run_workflow, write_config

RELEASE = "945c958"
SMALL_PLANTS = ("pendulum", "levitation", "motor", "stiff_reactor")
STEPS = 80


def trained(name: str, release: Path, *, quick: bool) -> Path:
    """Returns the file of the controller that the release trains. An earlier one is reused."""
    folder = (QUICK_FOLDER if quick else ROOT / "results") / "rollouts" / name
    target = f"results/{name}/alpha/{AUTO}"
    if not (folder / target).exists():
        folder.mkdir(parents=True, exist_ok=True)
        config = release / PLANTS[name]
        settings = (quick_settings(config) if quick else {}) | {"results": "results"}
        overlay = write_config(folder / "overlay.yaml", settings)
        run_workflow(folder, target, "--configfile", config, overlay, source=release)
    return folder / target


def seconds(source: Path, controller: Path, runs: int) -> float:
    """Returns the time of one pass with the project in `source`."""
    script = ROOT / "benchmarks/support/time_rollouts.py"
    printed = subprocess.check_output(
        [sys.executable, "-P", script, controller, str(runs), str(STEPS)],
        env=os.environ | {"PYTHONPATH": str(source / "src"), "OPENBLAS_NUM_THREADS": "1"},
    )
    return min(map(float, printed.split()[1:]))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("plants", nargs="*", help=f"some of {', '.join(SMALL_PLANTS)}")
    arguments = parser.parse_args()
    require_programs("cc")
    names, rows = chosen(parser, arguments.plants, SMALL_PLANTS), []
    runs = 100 if arguments.quick else 2000
    with tempfile.TemporaryDirectory() as temporary:
        release = checkout(RELEASE, Path(temporary, "release"))
        for name in names[: 1 if arguments.quick else None]:
            controller = trained(name, release, quick=arguments.quick)
            before, now = (seconds(source, controller, runs) for source in (release, ROOT))
            row = {
                "plant": name,
                "release_steps_per_second": significant(runs * STEPS / before),
                "steps_per_second": significant(runs * STEPS / now),
                "ratio": f"{before / now:.1f}",
            }
            rows.append(row)
    record(csv_file("rollouts", quick=arguments.quick), rows, key=["plant"])


if __name__ == "__main__":
    main()
