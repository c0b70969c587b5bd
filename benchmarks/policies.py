"""Policies a second on a QP, and on the reactor on one core with all solvers taking turns."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from common import ROOT, example, header, jobs, one_core, prepared, reactor_mpc, row, workflow

import numpy as np
import pandas as pd
import rivals
import yaml

from manifold_mpc.policies.sampling import trajectory
from manifold_mpc.mpc.solver import MPC

QUADROTOR = ROOT / "examples/plants/quadrotor12.yaml"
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


def solved_rows(path: Path) -> pd.DataFrame:
    return pd.read_csv(path).query("status == 'solved'").set_index(["split", "trajectory", "step"])


def equal_costs(own: pd.DataFrame, ipopts: pd.DataFrame, ipopt: MPC) -> np.ndarray:
    """Two solvers' trajectories drift apart. Where costs differ, IPOPT solves at `own` points."""
    own, ipopts = own.align(ipopts)
    costs, points = own["cost"].to_numpy(), own[ipopt.model.problem.point].to_numpy()
    right = ipopts["cost"].to_numpy(copy=True)
    apart = ~np.isclose(costs, right, rtol=1e-4, atol=1e-4) & np.isfinite(costs + right)
    right[apart] = [ipopt.solve(point).cost for point in points[apart]]
    return np.isclose(costs, right, rtol=1e-4, atol=1e-4)


def quadratic(folder: Path, count: int) -> None:
    """The whole of `snakemake policies.csv` for quadrotor12, with its start-up and its files."""
    header("quadrotor12", "policies a second", "against the first", "in its jobs", "equal costs")
    first = None
    ipopt = prepared(folder / "check", example("plants/quadrotor12.yaml", solver={"name": "ipopt"}))
    for name in ("ipopt", "auto"):
        own = {"solver": {"name": name}, "sampling": {"trajectories": count // 20, "steps": 20}}
        config = {"results": name, "systems": {"quadrotor12": own}}
        (folder / "mine.yaml").write_text(yaml.safe_dump(config))
        path, files = folder / name / "quadrotor12/policies.csv", [QUADROTOR, "mine.yaml"]
        seconds = workflow(folder, path.relative_to(folder), "--configfile", *files)
        solving = sum(spent for job, spent, _ in jobs(folder / name) if "/solve/" in job)
        table = solved_rows(path)
        first = first or (seconds, solving, table)
        same = equal_costs(table, first[2], ipopt)
        ratios = f"{first[0] / seconds:.1f}", f"{first[1] / solving:.1f}"
        row(
            f"`name: {name}`",
            f"{len(table) / seconds:,.0f}",
            *ratios,
            f"{same.sum():,} of {same.size:,}",
        )


def race(title: str, samplers: dict[str, Sampler], starts: np.ndarray) -> float:
    """Prints a table against the first sampler, and returns that one's seconds."""
    seconds, costs = dict.fromkeys(samplers, 0.0), {name: [] for name in samplers}
    for start in starts:
        for name, sample in samplers.items():
            began = time.perf_counter()
            costs[name] += sample(start)
            seconds[name] += time.perf_counter() - began
    first = next(iter(seconds.values()))
    header(title, "policies a second", "against the first", "mean cost", "equal costs")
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
    (folder / "qp").mkdir()
    quadratic(folder / "qp", 100_000)
    one_core()
    samplers = {"plain CasADi and IPOPT, interpreted": following(rivals.plain_ipopt())}
    for name, label in (("ipopt", "`name: ipopt`"), ("auto", "by default")):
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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
