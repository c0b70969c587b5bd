"""The time of one control move on the reactor, on one core. Run `make` first."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from common import AUTO, one_core, reactor_mpc, row

import numpy as np
import rivals

import manifold_mpc
from manifold_mpc.policies.sampling import trajectory
from manifold_mpc.export import timing
from manifold_mpc.mpc.solver import MPC

ROUNDS = 5  # the contenders take turns, so that a slow spell of the machine hits them all


def main(folder: Path) -> None:
    one_core()
    controller = manifold_mpc.load(AUTO)
    mpc, fatrop = (reactor_mpc(folder / name, name=name, starts=1) for name in ("ipopt", "fatrop"))
    x = mpc.model.draw(np.random.default_rng(0), 2000)

    def in_c(*flags: str) -> Callable[[], np.ndarray]:
        return lambda: timing.run(AUTO.with_suffix(".c"), "cstr", x, flags).seconds

    def warm_solves(solver: MPC) -> Callable[[], list[float]]:
        return lambda: [s.seconds for start in x[:10] for _, s in trajectory(solver, start, 20)[1:]]

    def cold_solves(solver: MPC) -> Callable[[], list[float]]:
        return lambda: [solver.solve(point).seconds for point in x[:60]]

    contenders = {
        "IPOPT, warm": warm_solves(mpc),
        "IPOPT, cold": cold_solves(mpc),
        "Fatrop, warm": warm_solves(fatrop),
        "Fatrop, cold": cold_solves(fatrop),
        "`auto` in C, -O2": in_c("-O2"),
        "`auto` in C, -O3 -march=native": in_c("-O3", "-march=native"),
        "`auto` in Python": lambda: timing.call_times(controller, x),
    }
    try:
        with rivals.quietly():
            from do_mpc.approximateMPC import ApproxMPC

            rival = ApproxMPC(rivals.do_mpc_controller())  # untrained, which changes no time
            rival.setup()
        contenders["do-mpc's `ApproxMPC.make_step`"] = lambda: timing.call_times(
            rival.make_step, x[:, :, None]
        )
    except ImportError:
        print("do-mpc is left out: pip install '.[benchmarks]'\n")
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(ROUNDS):
        for name, measure in contenders.items():
            seconds[name] += list(measure())
    warm = np.median(seconds["IPOPT, warm"])
    row("one move", "median, µs", "99th percentile, µs", "times faster than warm IPOPT")
    row(*["---"] * 4)
    for name, values in seconds.items():
        median, tail = np.percentile(values, [50, 99])
        row(name, f"{1e6 * median:,.2f}", f"{1e6 * tail:,.2f}", f"{warm / median:,.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
