"""The rod's MPC at 10, 40 and 160 nodes, beside do-mpc's collocation, on one core."""

import tempfile
import time
from pathlib import Path

from common import example, header, one_core, prepared, row

import numpy as np
from pdes import Rod

from manifold_mpc.policies.sampling import trajectory

STARTS, STEPS = 4, 10
COST = "sum((T[j] - r)^2, j = 0.4 * n .. 0.6 * n - 1) / (0.2 * n) + 0.01 * (left^2 + right^2)"


def main(folder: Path) -> None:
    one_core()
    header(
        "nodes",
        "set-up, s",
        "do-mpc's",
        "ms a policy",
        "do-mpc's",
        "ratio",
        "largest gap in a move",
    )
    for n in (10, 40, 160):
        rod, clock = Rod(n, middle=0.2), [time.perf_counter()]
        mpc = prepared(folder / str(n), example("rod.yaml", define={"n": n}, cost={"stage": COST}))
        mpc.solve(mpc.model.draw(np.random.default_rng(0), 1)[0])  # the last of its set-up
        clock.append(time.perf_counter())
        rival = rod.do_mpc()
        set_ups, seconds, gaps = np.diff([*clock, time.perf_counter()]), np.zeros(2), []
        for start in rod.starts(STARTS):
            clock = [time.perf_counter()]
            path = trajectory(mpc, start, STEPS)
            clock.append(time.perf_counter())
            gaps += [rival(x, not k) - own.policy[0] for k, (x, own) in enumerate(path)]
            seconds += np.diff([*clock, time.perf_counter()])
        figures = *set_ups, *1e3 * seconds / len(gaps), seconds[1] / seconds[0]
        row(n, *[f"{each:.1f}" for each in figures], f"{np.abs(gaps).max():.1g}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
