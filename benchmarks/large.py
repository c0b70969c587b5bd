"""Times the rod's MPC at 10, 40 and 160 nodes beside do-mpc's collocation, on one core."""

import tempfile
import time
from pathlib import Path

from support.command_line import argument_parser, require_do_mpc, require_programs, use_one_core
from support.pdes import Rod
from support.records import Row, csv_file, record, significant
from support.systems import example, prepared_mpc

import numpy as np

from manifold_mpc.policies.sampling import trajectory

NODES, RUNS, STEPS = (10, 40, 160), 4, 10
COST = "sum((T[j] - r)^2, j = 0.4 * n .. 0.6 * n - 1) / (0.2 * n) + 0.01 * (left^2 + right^2)"


def measure(folder: Path, *, nodes: int, runs: int) -> Row:
    """Solves the same problems with both MPCs, and returns their times and their difference."""
    rod = Rod(nodes, middle=0.2)
    began = time.perf_counter()
    system = example("examples/rod.yaml", define={"n": nodes}, cost={"stage": COST})
    mpc = prepared_mpc(system, folder)
    mpc.solve(mpc.model.draw(np.random.default_rng(0), 1)[0])  # the first solve ends the set-up
    set_up = time.perf_counter() - began
    began = time.perf_counter()
    do_mpc = rod.do_mpc()
    do_mpc_set_up = time.perf_counter() - began

    seconds, do_mpc_seconds, differences = 0.0, 0.0, []
    for initial_point in rod.initial_points(runs):
        began = time.perf_counter()
        run = trajectory(mpc, initial_point, STEPS)
        seconds += time.perf_counter() - began
        began = time.perf_counter()
        for step, (point, solution) in enumerate(run):
            differences.append(do_mpc(point, step == 0) - solution.policy[0])
        do_mpc_seconds += time.perf_counter() - began
    return {
        "nodes": nodes,
        "solve_milliseconds": significant(1e3 * seconds / len(differences)),
        "do_mpc_solve_milliseconds": significant(1e3 * do_mpc_seconds / len(differences)),
        "speed_up": significant(do_mpc_seconds / seconds, 2),
        "set_up_seconds": significant(set_up, 2),
        "do_mpc_set_up_seconds": significant(do_mpc_set_up, 2),
        "largest_input_difference": significant(np.abs(differences).max(), 2),
    }


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    require_programs("cc")
    require_do_mpc()
    use_one_core()
    with tempfile.TemporaryDirectory() as temporary:
        rows = [
            measure(Path(temporary, str(nodes)), nodes=nodes, runs=1 if quick else RUNS)
            for nodes in (NODES[:1] if quick else NODES)
        ]
    record(csv_file("large_models", quick=quick), rows)


if __name__ == "__main__":
    main()
