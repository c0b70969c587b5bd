"""Policies a second on the reactor, on one core, all solvers taking turns in one run."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from common import one_core, reactor_mpc, row

import numpy as np
import rivals

from manifold_mpc.policies.sampling import trajectory
from manifold_mpc.mpc.solver import MPC

STARTS, STEPS = 30, 20
LOW, HIGH = [0.1, 0, 0.1], [0.9, 0.55, 0.9]
Sampler = Callable[[np.ndarray], list[float]]  # a start -> the optimal costs along its trajectory


def following(solve: rivals.Solver) -> Sampler:
    def sample(point: np.ndarray) -> list[float]:
        last, costs = None, []
        for _ in range(STEPS):
            last, cost, state = solve(point, last)
            point = np.append(state, point[2])
            costs.append(cost)
        return costs

    return sample


def ours(mpc: MPC) -> Sampler:
    return lambda start: [solution.cost for _, solution in trajectory(mpc, start, STEPS)]


def do_mpc_seconds(folder: Path) -> float:
    """Its own sampler, for as many policies. It draws its own starts."""
    mpc = rivals.do_mpc_controller()
    from do_mpc.approximateMPC import AMPCSampler

    with rivals.quietly():
        sampler = AMPCSampler(mpc)
        settings = sampler.settings
        settings.n_samples, settings.trajectory_length, settings.closed_loop_flag = (
            STARTS,
            STEPS,
            True,
        )
        settings.dataset_name, settings.data_dir = "reactor", str(folder)
        settings.lbx, settings.ubx = np.array([LOW]).T, np.array([HIGH]).T
        sampler.setup()
        began = time.perf_counter()
        sampler.default_sampling()
    return time.perf_counter() - began


def main(folder: Path) -> None:
    one_core()
    samplers = {"plain CasADi and IPOPT, interpreted": following(rivals.plain_ipopt())}
    for name in ("ipopt", "fatrop"):
        samplers[f"ours, {name}"] = ours(reactor_mpc(folder / name, name=name))
        samplers[f"ours, {name}, `starts: 1`"] = ours(
            reactor_mpc(folder / f"{name}1", name=name, starts=1)
        )
    samplers["SciPy SLSQP, exact gradients"] = following(rivals.slsqp())
    seconds, costs = dict.fromkeys(samplers, 0.0), {name: [] for name in samplers}
    for start in np.random.default_rng(0).uniform(LOW, HIGH, (STARTS, 3)):
        for name, sample in samplers.items():
            began = time.perf_counter()
            costs[name] += sample(start)
            seconds[name] += time.perf_counter() - began
    plain = next(iter(seconds.values()))
    row("solver", "policies a second", "against plain", "mean cost", "costs within 1e-4 of plain's")
    row(*["---"] * 5)
    for name, spent in seconds.items():
        same = np.abs(np.subtract(costs[name], next(iter(costs.values())))) < 1e-4
        row(
            name,
            f"{STARTS * STEPS / spent:.0f}",
            f"{plain / spent:.1f}",
            f"{np.mean(costs[name]):.6f}",
            f"{same.sum()} of {same.size}",
        )
    try:
        spent = do_mpc_seconds(folder)
        row(
            "do-mpc's sampler",
            f"{STARTS * STEPS / spent:.0f}",
            f"{plain / spent:.1f}",
            "another problem",
            "",
        )
    except ImportError:
        print("\ndo-mpc is left out: pip install '.[benchmarks]'")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
