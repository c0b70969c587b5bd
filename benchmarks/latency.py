"""The time of one control move on the reactor and on quadrotor12, on one core.

    python benchmarks/latency.py [REACTOR_CONTROLLER.npz]

Run `make` and `python benchmarks/plants.py quadrotor12 --only-run` first.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common import AUTO, example, header, one_core, prepared, reactor_mpc, row

import numpy as np
import rivals

import manifold_mpc
from manifold_mpc.policies.sampling import trajectory
from manifold_mpc.export.c.source import count_weights
from manifold_mpc.export.verification import timing
from manifold_mpc.mpc.timing import exact_seconds
from manifold_mpc.mpc.solver import MPC

QUADROTOR = Path("results/plants/quadrotor12/quadrotor12/alpha/controllers/auto/controller.npz")
ROUNDS = 5  # the contenders take turns, so that a slow spell of the machine hits them all


def race(title: str, contenders: dict[str, Callable[[], Any]], tail: float) -> None:
    """Each call's time is its least over the rounds, which takes interruptions out of the tail."""
    rounds = [[measure() for measure in contenders.values()] for _ in range(ROUNDS)]
    times = [np.percentile(np.min(each, axis=0), [50, tail]) for each in zip(*rounds, strict=True)]
    header(
        title,
        "median, µs",
        f"{tail}th percentile, µs",
        "times faster than the first",
        "in the tail",
    )
    for name, own in zip(contenders, times, strict=True):
        row(name, *[f"{1e6 * each:,.3f}" for each in own], *[f"{r:,.1f}" for r in times[0] / own])


def opened(path: Path) -> manifold_mpc.Controller:
    controller = manifold_mpc.load(path)
    print(f"\n{path}: {controller.verdict}, {count_weights(controller):,} weights")
    return controller


def quadrotor(folder: Path) -> None:
    controller, mpc = opened(QUADROTOR), prepared(folder, example("plants/quadrotor12.yaml"))
    x = mpc.model.draw(np.random.default_rng(0), 1500)
    exact = np.array([mpc.solve(point).policy[0] for point in x])
    x, exact = (each[np.isfinite(exact[:, 0])] for each in (x, exact))

    def in_c(*flags: str) -> timing.Calls:
        return timing.run(QUADROTOR.with_suffix(".c"), "quadrotor12", x, flags)

    gaps = np.abs(in_c("-O2").inputs - exact).max(axis=1) / np.ptp(exact)
    print(f"Its moves differ from DAQP's by {np.median(gaps):.2g} of their range, as a rule.")
    assert np.allclose(in_c("-O2").inputs, controller(x), atol=1e-4)
    contenders = {
        "DAQP": lambda: exact_seconds(mpc, x),
        "`auto` in C, -O2": lambda: in_c("-O2").seconds,
        "`auto` in C, -O3 -march=native": lambda: in_c("-O3", "-march=native").seconds,
    }
    race("quadrotor12", contenders, 100)


def reactor(folder: Path, path: Path) -> None:
    controller = opened(path)
    mpc, fatrop = (reactor_mpc(folder / name, name=name, starts=1) for name in ("ipopt", "fatrop"))
    default = reactor_mpc(folder / "default", starts=1)
    x = mpc.model.draw(np.random.default_rng(0), 2000)

    def in_c(*flags: str) -> Callable[[], np.ndarray]:
        return lambda: timing.run(path.with_suffix(".c"), "cstr", x, flags).seconds

    def warm_solves(solver: MPC) -> Callable[[], list[float]]:
        return lambda: [s.seconds for start in x[:10] for _, s in trajectory(solver, start, 20)[1:]]

    def cold_solves(solver: MPC) -> Callable[[], list[float]]:
        return lambda: [solver.solve(point).seconds for point in x[:60]]

    contenders = {
        "IPOPT, warm": warm_solves(mpc),
        "IPOPT, cold": cold_solves(mpc),
        "Fatrop, warm": warm_solves(fatrop),
        "SQP, warm": warm_solves(default),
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
    race("the reactor", contenders, 99)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        one_core()
        reactor(Path(temporary), Path(sys.argv[1]) if sys.argv[1:] else AUTO)
        quadrotor(Path(temporary))
