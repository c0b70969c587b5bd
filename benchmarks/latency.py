"""Times one control step of `auto` and of the MPC's solvers on one core, for two plants.

It first builds `auto` for the reactor and for quadrotor12, unless they are up to date.
"""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from support import reactor_by_hand
from support.command_line import (
    argument_parser,
    has_do_mpc,
    quietly,
    require_programs,
    use_one_core,
)
from support.records import Row, csv_file, record, significant
from support.systems import example, prepared_mpc, reactor
from support.workflows import AUTO, DEFAULT_CONFIG, build

import numpy as np

import manifold_mpc
from manifold_mpc.export.c.source import count_weights
from manifold_mpc.export.verification import timing
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.mpc.timing import exact_seconds
from manifold_mpc.policies.sampling import trajectory

QUADROTOR = "examples/plants/quadrotor12.yaml"
COMPILER_FLAGS = ("-O2", "-O3 -march=native")
ROUNDS = 5
Timers = dict[str, Callable[[], Sequence[float]]]  # each returns the seconds of all its calls


def compare(timers: Timers, *, weights: int, rounds: int) -> list[Row]:
    """Returns each method's median, 99th percentile and worst time, and its speed-up.

    The methods take turns, so that a slow spell of the machine hits them all. Each call counts with
    its least time over the rounds, which takes interruptions out of the worst time.
    """
    samples = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    seconds = {name: np.min([sample[name] for sample in samples], axis=0) for name in timers}
    first = np.median(next(iter(seconds.values())))
    return [
        {
            "method": name,
            "weights": weights if name.startswith("`auto`") else "",
            "median_microseconds": significant(1e6 * np.median(times)),
            "tail_microseconds": significant(1e6 * np.percentile(times, 99)),
            "worst_microseconds": significant(1e6 * times.max()),
            "speed_up": significant(first / np.median(times)),
        }
        for name, times in seconds.items()
    ]


def c_timers(file: Path, system: str, points: np.ndarray) -> Timers:
    """Returns a timer of the controller's C code for each set of compiler flags."""

    def seconds(flags: str) -> np.ndarray:
        return timing.run(file.with_suffix(".c"), system, points, flags.split()).seconds

    return {f"`auto` in C, `{flags}`": partial(seconds, flags) for flags in COMPILER_FLAGS}


def reactor_rows(file: Path, folder: Path, *, quick: bool) -> list[Row]:
    """Compares the reactor's controller with IPOPT, Fatrop and do-mpc's network."""
    controller = manifold_mpc.load(file)
    ipopt, fatrop = (
        prepared_mpc(reactor(solver={"name": name, "starts": 1}), folder / name)
        for name in ("ipopt", "fatrop")
    )
    points = ipopt.model.draw(np.random.default_rng(0), 3 if quick else 2000)

    def warm_solves(mpc: MPC) -> list[float]:
        runs = [trajectory(mpc, point, 20) for point in points[:10]]
        return [solution.seconds for run in runs for _, solution in run[1:]]

    timers: Timers = {
        "IPOPT, warm start": partial(warm_solves, ipopt),
        "IPOPT, cold start": lambda: [ipopt.solve(point).seconds for point in points[:60]],
        "Fatrop, warm start": partial(warm_solves, fatrop),
    }
    if has_do_mpc():
        with quietly():
            from do_mpc.approximateMPC import ApproxMPC

            network = ApproxMPC(reactor_by_hand.do_mpc_controller())  # training changes no time
            network.setup()
        timers["do-mpc's `ApproxMPC.make_step`"] = partial(
            timing.call_times, network.make_step, points[:, :, None]
        )
    timers["`auto` in Python"] = partial(timing.call_times, controller, points)
    timers |= c_timers(file, "cstr", points)
    rounds = 1 if quick else ROUNDS
    return compare(timers, weights=count_weights(controller), rounds=rounds)


def quadrotor_rows(file: Path, folder: Path, *, quick: bool) -> list[Row]:
    """Compares quadrotor12's controller with DAQP, at points where the MPC is feasible."""
    controller = manifold_mpc.load(file)
    mpc = prepared_mpc(example(QUADROTOR), folder / "quadrotor")
    points = mpc.model.draw(np.random.default_rng(0), 20 if quick else 1500)
    points = points[[mpc.solve(point).solved for point in points]]
    timers = {"DAQP, called from C": partial(exact_seconds, mpc, points)}
    timers |= c_timers(file, "quadrotor12", points)
    rounds = 1 if quick else ROUNDS
    return compare(timers, weights=count_weights(controller), rounds=rounds)


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    require_programs("cc")
    target = f"cstr/alpha/{AUTO}"
    reactor_file = build(DEFAULT_CONFIG, target, quick=quick) / target
    quadrotor_file = build(QUADROTOR, quick=quick) / "quadrotor12/alpha" / AUTO
    use_one_core()
    with tempfile.TemporaryDirectory() as temporary:
        rows = reactor_rows(reactor_file, Path(temporary), quick=quick)
        record(csv_file("latency_reactor", quick=quick), rows)
        rows = quadrotor_rows(quadrotor_file, Path(temporary), quick=quick)
        record(csv_file("latency_quadrotor", quick=quick), rows)


if __name__ == "__main__":
    main()
