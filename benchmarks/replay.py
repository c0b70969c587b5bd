"""Times `manifold-mpc replay` on a CSV log of a million rows of the `tclab` example, on one core.

The log is of the slowest kind that agrees: it is rounded, begins in mid-run and has gaps, so every
pass of the comparison runs. It repeats a simulated run whose noise and set points are periodic.
"""

import tempfile
import time
from pathlib import Path

from support.command_line import argument_parser, require_programs, use_one_core
from support.systems import example
from support.workflows import AUTO, build

import numpy as np

import manifold_mpc
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant

CONFIG = "examples/tclab.yaml"
PERIOD = 1000  # samples


def write_log(controller: manifold_mpc.Controller, path: Path, *, rows: int) -> None:
    """Simulates two periods, and repeats the second."""
    system = example(CONFIG)
    plant, loop, rng = Plant(Model(system)), controller.start(), np.random.default_rng(0)
    measured = [list(system.states).index(name) for name in loop.measurements]
    noise = [system.sensor(name).noise for name in loop.measurements]
    noise = rng.normal(0, noise, (PERIOD, len(measured)))
    x, loads, table = np.full((1, len(system.states)), 23.0), np.zeros(len(system.parameters)), []
    for k in range(2 * PERIOD):
        y, r = x[0, measured] + noise[k % PERIOD], [[45, 40], [38, 44]][2 * k // PERIOD % 2]
        u = loop(y, r)
        table.append([*y, *r, *u])
        x = plant(x, u[None], np.append(r, loads)[None])
    samples = np.flatnonzero(rng.random(rows) > 0.001)
    log = np.column_stack([samples * system.dt, np.array(table)[PERIOD + samples % PERIOD]])
    header = ",".join(["time", *loop.measurements, *loop.references, *controller.inputs])
    np.savetxt(path, log, fmt="%.2f", delimiter=",", header=header, comments="")


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    require_programs("cc")
    target, rows = f"tclab/alpha/{AUTO}", 5000 if quick else 1_000_000
    controller = manifold_mpc.load(build(CONFIG, target, quick=quick) / target)
    use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        write_log(controller, log := Path(folder, "log.csv"), rows=rows)
        began = time.perf_counter()
        result = manifold_mpc.replay(controller, log, report=Path(folder, "replay.html"))
        print(f"{result}\n{rows:,} rows took {time.perf_counter() - began:.1f} s.")


if __name__ == "__main__":
    main()
