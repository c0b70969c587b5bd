"""Policies a second on the reactor and on a QP, on one core, all solvers taking turns."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from common import one_core, reactor_mpc, row

import numpy as np
import rivals
from scipy.linalg import expm

from manifold_mpc.policies.sampling import trajectory
from manifold_mpc.config.problem import Problem
from manifold_mpc.mpc.preparation import open_mpc, prepare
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


def hovering(folder: Path, name: str) -> MPC:
    """A quadrotor linearized at hover: 12 bounded states, 4 bounded thrusts, 9 moves at 20 Hz."""
    dt, rates = 0.05, np.zeros((16, 16))  # position, angles, their rates, then the thrusts
    rates[:6, 6:12] = np.eye(6)
    rates[6, 4], rates[7, 3] = 9.81, -9.81
    mixing = np.array([[1, 1, 1, 1], [-1, -1, 1, 1], [-1, 1, 1, -1], [1, -1, 1, -1]])
    rates[8:12, 12:] = np.array([[4.2], [290], [290], [20]]) * mixing
    step = expm(dt * rates)
    ranges = [1, 1, 2, 0.4, 0.4, 0.4, *[1] * 6]
    weights = np.diag([100, 100, 100, 1, 1, 100, 4, 4, 4, 2, 2, 4])
    problem = Problem.model_validate(
        {
            "states": {
                f"x{i}": {"sample": [-r, r], "bounds": [-5, 5]} for i, r in enumerate(ranges)
            },
            "inputs": {f"u{i}": {"bounds": [-0.5, 0.5]} for i in range(4)},
            "linear": {"A": step[:12, :12].tolist(), "B": step[:12, 12:].tolist()},
            "horizon": 9,
            "cost": {"Q": weights.tolist(), "R": (4 * np.eye(4)).tolist(), "terminal": "riccati"},
            "solver": {"name": name},
        }
    )
    files = folder / f"hover_{name}.json", folder / f"hover_{name}.so"
    prepare(problem, *files)
    return open_mpc(problem, *files)


def race(title: str, samplers: dict[str, Sampler], starts: np.ndarray) -> float:
    """Prints a table against the first sampler, and returns that one's seconds."""
    seconds, costs = dict.fromkeys(samplers, 0.0), {name: [] for name in samplers}
    for start in starts:
        for name, sample in samplers.items():
            began = time.perf_counter()
            costs[name] += sample(start)
            seconds[name] += time.perf_counter() - began
    first = next(iter(seconds.values()))
    row(title, "policies a second", "against the first", "mean cost", "equal costs")
    row(*["---"] * 5)
    for name, spent in seconds.items():
        same = np.isclose(costs[name], next(iter(costs.values())), rtol=1e-6, atol=1e-4)
        row(
            name,
            f"{len(costs[name]) / spent:.0f}",
            f"{first / spent:.1f}",
            f"{np.mean(costs[name]):.6f}",
            f"{same.sum()} of {same.size}",
        )
    return first


def main(folder: Path) -> None:
    one_core()
    samplers = {"plain CasADi and IPOPT, interpreted": following(rivals.plain_ipopt())}
    for name, label in (("ipopt", "`name: ipopt`"), ("auto", "by default (Fatrop)")):
        samplers[f"ours, {label}"] = ours(reactor_mpc(folder / name, name=name))
        samplers[f"ours, {label}, `starts: 1`"] = ours(
            reactor_mpc(folder / f"{name}1", name=name, starts=1)
        )
    samplers["SciPy SLSQP, exact gradients"] = following(rivals.slsqp())
    plain = race("reactor", samplers, np.random.default_rng(0).uniform(LOW, HIGH, (STARTS, 3)))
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
    print()
    labels = {"ipopt": "`name: ipopt`", "fatrop": "`name: fatrop`", "auto": "by default (DAQP)"}
    solvers = {f"ours, {label}": hovering(folder, name) for name, label in labels.items()}
    starts = next(iter(solvers.values())).model.draw(np.random.default_rng(0), STARTS)
    race("linear quadrotor", {label: ours(mpc) for label, mpc in solvers.items()}, starts)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
