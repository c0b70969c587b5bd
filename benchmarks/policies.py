"""Measures how many policies are solved in a second, for the reactor and for a QP."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from support import ROOT, reactor_by_hand
from support.command_line import (
    argument_parser,
    has_do_mpc,
    quietly,
    require_programs,
    use_one_core,
)
from support.records import Row, csv_file, record, significant
from support.systems import example, prepared_mpc, reactor
from support.workflows import finished_jobs, run_workflow, write_config

import numpy as np
import pandas as pd

from manifold_mpc.mpc.solver import MPC
from manifold_mpc.policies.sampling import trajectory

QUADROTOR = "examples/plants/quadrotor12.yaml"
REACTOR_TRAJECTORIES, QUADROTOR_TRAJECTORIES, STEPS = 30, 5000, 20
LOW, HIGH = [0.1, 0, 0.1], [0.9, 0.55, 0.9]  # of the reactor's states and its reference
Sampler = Callable[[np.ndarray], list[float]]  # an initial point -> the optimal costs of its run


def hand_written(solve: reactor_by_hand.Solver) -> Sampler:
    """Returns a sampler that runs a hand-written MPC in closed loop."""

    def sample(point: np.ndarray) -> list[float]:
        last, costs = None, []
        for _ in range(STEPS):
            last, cost, state = solve(point, last)
            point = np.append(state, point[2])
            costs.append(cost)
        return costs

    return sample


def ours(folder: Path, **solver: object) -> Sampler:
    """Returns this project's sampler for the reactor, with these solver settings."""
    mpc = prepared_mpc(reactor(solver=solver), folder)
    return lambda point: [solution.cost for _, solution in trajectory(mpc, point, STEPS)]


def do_mpc_seconds(folder: Path, trajectories: int) -> float:
    """Returns the time that do-mpc's sampler takes. It draws its own initial states."""
    mpc = reactor_by_hand.do_mpc_controller()
    with quietly():
        from do_mpc.approximateMPC import AMPCSampler

        sampler = AMPCSampler(mpc)
        settings = sampler.settings
        settings.n_samples = trajectories
        settings.trajectory_length = STEPS
        settings.closed_loop_flag = True
        settings.dataset_name = "reactor"
        settings.data_dir = str(folder)
        settings.lbx, settings.ubx = np.array([LOW]).T, np.array([HIGH]).T
        sampler.setup()
        began = time.perf_counter()
        sampler.default_sampling()
    return time.perf_counter() - began


def reactor_rows(folder: Path, trajectories: int) -> list[Row]:
    """Compares the samplers with the first. They take turns on each trajectory."""
    samplers = {
        "a plain loop with CasADi and IPOPT": hand_written(reactor_by_hand.plain_ipopt()),
        "ours, by default": ours(folder / "default", name="auto"),
        "ours, `starts: 1`": ours(folder / "default_1", name="auto", starts=1),
        "ours, `name: ipopt`": ours(folder / "ipopt", name="ipopt"),
        "ours, `name: ipopt`, `starts: 1`": ours(folder / "ipopt_1", name="ipopt", starts=1),
        "SciPy's SLSQP with exact gradients": hand_written(reactor_by_hand.slsqp()),
    }
    seconds, costs = dict.fromkeys(samplers, 0.0), {name: [] for name in samplers}
    for point in np.random.default_rng(0).uniform(LOW, HIGH, (trajectories, 3)):
        for name, sample in samplers.items():
            began = time.perf_counter()
            costs[name] += sample(point)
            seconds[name] += time.perf_counter() - began
    if has_do_mpc():
        seconds["do-mpc's sampler"] = do_mpc_seconds(folder, trajectories)
    first, *others = samplers
    equal = {name: np.isclose(costs[name], costs[first], rtol=1e-6, atol=1e-4) for name in others}
    return [
        {
            "method": name,
            "policies_per_second": round(trajectories * STEPS / spent),
            "speed_up": f"{seconds[first] / spent:.1f}",
            "equal_costs": f"{equal[name].sum()} of {equal[name].size}" if name in equal else "",
        }
        for name, spent in seconds.items()
    ]


def equal_costs(own: pd.DataFrame, by_ipopt: pd.DataFrame, ipopt: MPC) -> np.ndarray:
    """Returns whether each policy costs what IPOPT's does.

    Two solvers' trajectories drift apart, so where the costs differ IPOPT solves at `own` points.
    """
    own, by_ipopt = own.align(by_ipopt)
    costs, points = own["cost"].to_numpy(), own[ipopt.model.problem.point].to_numpy()
    expected = by_ipopt["cost"].to_numpy(copy=True)
    apart = ~np.isclose(costs, expected, rtol=1e-4, atol=1e-4) & np.isfinite(costs + expected)
    expected[apart] = [ipopt.solve(point).cost for point in points[apart]]
    return np.isclose(costs, expected, rtol=1e-4, atol=1e-4)


def quadrotor_rows(folder: Path, trajectories: int) -> list[Row]:
    """Times the whole command that writes quadrotor12's policies.csv, with IPOPT and by default."""
    seconds, solving, tables = {}, {}, {}
    for name in ("ipopt", "auto"):
        sampling = {"trajectories": trajectories, "steps": STEPS}
        system = {"solver": {"name": name}, "sampling": sampling}
        settings = {"results": name, "systems": {"quadrotor12": system}}
        overlay = write_config(folder / "overlay.yaml", settings)
        target = Path(name, "quadrotor12/policies.csv")
        seconds[name] = run_workflow(folder, target, "--configfile", ROOT / QUADROTOR, overlay)
        jobs = finished_jobs(folder / name)
        solving[name] = sum(job.seconds for job in jobs if "solve" in Path(job.name).parts)
        solved = pd.read_csv(folder / target).query("status == 'solved'")
        tables[name] = solved.set_index(["split", "trajectory", "step"])
    ipopt = prepared_mpc(example(QUADROTOR, solver={"name": "ipopt"}), folder / "check")
    equal = equal_costs(tables["auto"], tables["ipopt"], ipopt)
    agreement = "all" if equal.all() else f"{equal.sum()} of {equal.size}"
    return [
        {
            "solver": label,
            "policies_per_second": significant(len(tables[name]) / seconds[name]),
            "speed_up": significant(seconds["ipopt"] / seconds[name]),
            "speed_up_of_solving": significant(solving["ipopt"] / solving[name], 2),
            "equal_costs": agreement if name == "auto" else "",
        }
        for name, label in (("ipopt", "IPOPT"), ("auto", "DAQP, the default"))
    ]


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    require_programs("cc")
    with tempfile.TemporaryDirectory() as temporary:
        rows = quadrotor_rows(Path(temporary), 8 if quick else QUADROTOR_TRAJECTORIES)
    record(csv_file("policies_quadrotor", quick=quick), rows)
    use_one_core()
    with tempfile.TemporaryDirectory() as temporary:
        rows = reactor_rows(Path(temporary), 1 if quick else REACTOR_TRAJECTORIES)
    record(csv_file("policies_reactor", quick=quick), rows)


if __name__ == "__main__":
    main()
