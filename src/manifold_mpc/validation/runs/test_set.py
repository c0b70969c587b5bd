"""The starts of a stress test, and what all controllers share of the MPC's work on them.

One solve at each start says whether it is feasible, and what it should cost. That is a fortieth of
a run, and it is what makes a controller's bad runs stand out. The MPC makes whole runs from a
random sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from manifold_mpc.files import read_arrays, write_arrays
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.progress import progress
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.simulation.mpc_rollouts import MPCRollout, MPCSimulator
from manifold_mpc.simulation.runs import Trajectory

LONGEST = 10  # times `closed_loop.steps`, for an MPC that is slow to settle


@dataclass(frozen=True)
class TestSet:
    points: np.ndarray
    """The feasible starts."""
    uniform: np.ndarray
    """Which were drawn from the whole box. Only those count towards a confidence bound."""
    optimal_cost: np.ndarray
    """The optimal cost of each."""
    planned_violations: np.ndarray
    """(starts, rows): how far that optimal policy breaks each soft limit."""
    sampled: np.ndarray
    """Which of them the MPC ran from."""
    infeasible: np.ndarray
    unsolved: np.ndarray
    """Points at which the solver gave up."""
    settling_steps: np.ndarray
    """The steps that each run of the sample takes to show that it settles, or else zero."""
    run_steps: np.ndarray
    """The steps that each ran for."""
    state_ranges: np.ndarray
    """(shards, n_x): the range of each state, by which its motion is measured."""
    x: np.ndarray
    u: np.ndarray
    solved_throughout: np.ndarray

    def save(self, path: Path) -> None:
        write_arrays(path, {}, vars(self))

    @classmethod
    def load(cls, paths: Sequence[Path]) -> "TestSet":
        parts = [read_arrays(path)[1] for path in paths]
        steps = max(part["u"].shape[1] for part in parts)
        trajectory = Trajectory.joined(
            [Trajectory(part.pop("x"), part.pop("u")) for part in parts], steps
        )
        others = {
            f.name: np.concatenate([p[f.name] for p in parts])
            for f in fields(cls)
            if f.name in parts[0]
        }
        return cls(**others, x=trajectory.x, u=trajectory.u)


@dataclass(frozen=True)
class SolvedStates:
    """Starts, and one solve at each. The first `uniform` were drawn without regard to anything."""

    points: np.ndarray
    solutions: list[Solution]
    uniform: int


def draw_initial_states(
    mpc: MPC, starts: int, rng: np.random.Generator, held_out: bool = False
) -> SolvedStates:
    """Starts that are not feasible are made up for, near those that were, within bounded work."""
    points = mpc.model.draw(rng, starts, held_out)
    solutions = solve_each(mpc, points)
    for _ in range(4):
        solved = np.array([each.solved for each in solutions])
        if not 0 < (missing := starts - int(solved.sum())) < starts:
            break
        more = FeasibleRegion(mpc.model, points, solved, held_out).draw(
            rng, min(starts, 2 * missing), 0.2
        )
        solutions += solve_each(mpc, more, missing)
        points = np.vstack([points, more])[: len(solutions)]
    return SolvedStates(points, solutions, starts)


def solve_each(mpc: MPC, points: np.ndarray, enough: float = np.inf) -> list[Solution]:
    """Until `enough` are solved. If solves keep being cut off, the rest count as cut off too."""
    solutions: list[Solution] = []
    solved = cut_off = 0
    for point, quick in zip(
        progress(list(points), "starts"), mpc.solve_at_once(points), strict=True
    ):
        hopeful = cut_off < 5 + solved
        solutions.append(quick or (mpc.solve(point, cold=[0]) if hopeful else solutions[-1]))
        solved += solutions[-1].solved
        cut_off += solutions[-1].status.startswith("cut off")
        if solved >= enough:
            break
    return solutions


def solve_test_set(
    mpc: MPC, tried: SolvedStates, sample: int, steps: int, always_multistart: bool = True
) -> tuple[TestSet, list[MPCRollout]]:
    """Runs the MPC from the first `sample` feasible starts."""
    model = mpc.model
    status = np.array([each.status for each in tried.solutions], str)
    kept = np.flatnonzero(status == "solved")
    points, solutions = tried.points[kept], [tried.solutions[i] for i in kept]
    plans = Trajectory(
        np.array([each.states for each in solutions]).reshape(-1, model.horizon + 1, model.n_x),
        np.array([each.policy for each in solutions]).reshape(-1, model.horizon, model.n_u),
    )
    # A state may start in a narrow range, such as a speed of nearly zero, and then go far beyond.
    travel = np.quantile(np.ptp(plans.x, axis=1), 0.9, axis=0) if kept.size else 0
    evaluator = CostEvaluator(model, np.maximum(2 * mpc.scaling.x_scale, travel / 3))
    sampled, mpc_simulator = (
        (np.arange(len(kept)) < sample) & (kept < tried.uniform),
        MPCSimulator(mpc, evaluator, always_multistart),
    )
    courses = [
        mpc_simulator.run(point, steps, LONGEST * steps)
        for point in progress(list(points[sampled]), "runs of the MPC")
    ]
    lasted = np.array([course.trajectory.u.shape[1] for course in courses], int)
    trajectories = [plans.take(slice(0)), *[course.trajectory for course in courses]]
    trajectory = Trajectory.joined(trajectories, lasted.max(initial=steps))
    settles = [
        c.converged
        or steady_state.motion(c.trajectory.x, evaluator.relevant_ranges)[0] < steady_state.SETTLED
        for c in courses
    ]
    return TestSet(
        points=points,
        uniform=kept < tried.uniform,
        optimal_cost=np.array([each.cost for each in solutions]),
        planned_violations=evaluator(points, model.split(points)[1][:, None], plans).peak_violations
        * ~evaluator.hard,
        sampled=sampled,
        infeasible=tried.points[status == "infeasible"],
        unsolved=tried.points[~np.isin(status, ["solved", "infeasible"])],
        settling_steps=np.where(
            settles,
            steady_state.settling_steps(trajectory.x, evaluator.relevant_ranges) * 4 // 3 + 2,
            0,
        ),
        run_steps=lasted,
        state_ranges=evaluator.state_ranges[None],
        x=trajectory.x,
        u=trajectory.u,
        solved_throughout=np.array([all(s.solved for s in c.solves) for c in courses], bool),
    ), courses
