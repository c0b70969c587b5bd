"""The initial states of Monte Carlo validation, and the MPC's results that all controllers share.

One solve at each initial state says whether it is feasible, and what its optimal cost is. That is
far cheaper than a closed-loop run, and it makes a controller's bad runs stand out. The MPC is
simulated in closed loop from a random sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from manifold_mpc.files import read_arrays, write_arrays
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.progress import progress
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.simulation.long_runs import orbits
from manifold_mpc.simulation.long_runs.tuning import ORBIT
from manifold_mpc.simulation.mpc_rollouts import MPCRollout, MPCSimulator
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.simulation.slow_modes import follow_drifts
from manifold_mpc.simulation.tuning import CONVERGENCE
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, MONTE_CARLO


@dataclass(frozen=True)
class TestSet:
    """The initial states from which controllers are validated, and the MPC's sample of runs."""

    points: np.ndarray
    """The feasible initial states, with their references and parameters."""
    uniform: np.ndarray
    """Which were drawn from the whole box. Only those count towards a confidence bound."""
    optimal_cost: np.ndarray
    """The optimal cost of each."""
    planned_violations: np.ndarray
    """(points, constraints): how far that optimal policy violates each soft constraint."""
    sampled: np.ndarray
    """Which of them are the random sample, from which the MPC was simulated."""
    infeasible: np.ndarray
    unsolved: np.ndarray
    """Points at which the solver gave up."""
    settling_steps: np.ndarray
    """The steps that each run of the sample takes to show that it settles, or else zero."""
    run_steps: np.ndarray
    """The steps for which each run of the sample was simulated."""
    state_ranges: np.ndarray
    """(shards, n_x): the range of each state, by which its motion is measured."""
    x: np.ndarray
    u: np.ndarray
    """The states and the control inputs of the sample's runs."""
    solved_throughout: np.ndarray
    """Whether every solve of a run succeeded."""
    slow_states: np.ndarray
    """(runs, n_x): the states that still drift when a run's transient is over."""
    on_orbit: np.ndarray
    """Whether a run ends on an orbit."""
    late: np.ndarray
    """Which points were not drawn, but are states that the MPC drifts to. They come last."""

    @property
    def late_points(self) -> np.ndarray:
        return self.points[self.late]

    @property
    def drawn(self) -> int:
        """The number of initial states that were drawn, feasible or not."""
        return int((~self.late).sum()) + len(self.infeasible) + len(self.unsolved)

    def save(self, path: Path) -> None:
        """Writes the test set, or one shard of it."""
        write_arrays(path, {}, vars(self))

    @classmethod
    def load(cls, paths: Sequence[Path]) -> "TestSet":
        """Reads and joins the shards of a test set."""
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
    """Initial states, with one solve at each. The first `uniform` are an unbiased random draw."""

    points: np.ndarray
    solutions: list[Solution]
    uniform: int


def draw_initial_states(
    mpc: MPC, starts: int, rng: np.random.Generator, held_out: bool = False
) -> SolvedStates:
    """Draws `starts` initial states, and solves the MPC at each.

    For those that are infeasible it draws more, near feasible ones, within a bounded effort.
    """
    points = mpc.model.draw(rng, starts, held_out)
    solutions = solve_each(mpc, points)
    for _ in range(MONTE_CARLO.redraws):
        solved = np.array([each.solved for each in solutions])
        if not 0 < (missing := starts - int(solved.sum())) < starts:
            break
        region = FeasibleRegion(mpc.model, points, solved, held_out)
        count = min(starts, MONTE_CARLO.oversampling * missing)
        more = region.draw(rng, count, probability=MONTE_CARLO.min_feasibility)
        solutions += solve_each(mpc, more, enough=missing)
        points = np.vstack([points, more])[: len(solutions)]
    return SolvedStates(points, solutions, starts)


def solve_each(mpc: MPC, points: np.ndarray, enough: float = np.inf) -> list[Solution]:
    """Solves the MPC at each point in turn, until `enough` solves have succeeded.

    If the time limit keeps cutting solves off, the rest count as cut off too.
    """
    solutions: list[Solution] = []
    solved = cut_off = 0
    for point, batched in zip(
        progress(list(points), "initial states"), mpc.solve_at_once(points), strict=True
    ):
        worth_trying = cut_off < MONTE_CARLO.max_cut_off + solved
        solutions.append(batched or (mpc.solve(point, cold=[0]) if worth_trying else solutions[-1]))
        solved += solutions[-1].solved
        cut_off += solutions[-1].status.startswith("cut off")
        if solved >= enough:
            break
    return solutions


def solve_test_set(
    mpc: MPC,
    tried: SolvedStates,
    sample: int,
    steps: int,
    always_multistart: bool = True,
    extend: bool = True,
) -> tuple[TestSet, list[MPCRollout]]:
    """Builds a test set, by simulating the MPC from the first `sample` feasible initial states.

    With `extend`, runs go on for as long as their transient or their average cost needs, and later
    states of a slow drift are added as initial states. It also returns all that was simulated.
    """
    model, duration = mpc.model, mpc.model.problem.duration
    steps, extend = duration or steps, extend and not duration
    status = np.array([each.status for each in tried.solutions], str)
    kept = np.flatnonzero(status == "solved")
    points, solutions = tried.points[kept], [tried.solutions[i] for i in kept]
    plans = plans_of(model, solutions)
    # A state may start in a narrow range, such as a speed of nearly zero, and then go far beyond.
    ranges = 2 * mpc.scaling.x_scale
    if kept.size:
        travel = np.quantile(np.ptp(plans.x, axis=1), MONTE_CARLO.travel_quantile, axis=0)
        ranges = np.maximum(ranges, travel / MONTE_CARLO.travel_parts)
    evaluator = CostEvaluator(model, ranges)
    uniform = kept < tried.uniform
    sampled = uniform & (np.arange(len(kept)) < sample)
    simulator = MPCSimulator(
        mpc, evaluator, always_multistart, _usual_cost_change(evaluator, points, plans)
    )
    rollouts = [
        simulator.run(point, steps, most=ACCEPTANCE.max_length_factor * steps if extend else 0)
        for point in progress(list(points[sampled]), "runs of the MPC")
    ]
    slow_states = np.array([each.slow_states for each in rollouts], bool).reshape(-1, model.n_x)
    settling_ranges = np.where(slow_states.any(axis=0), np.inf, evaluator.relevant_ranges)
    on_orbit = np.array([_is_on_orbit(model, each, settling_ranges) for each in rollouts], bool)
    pieces = []
    if extend:
        rollouts = _with_longer_orbits(simulator, evaluator, rollouts, on_orbit, steps)
        pieces = follow_drifts(simulator, evaluator, rollouts, steps)
    points = np.vstack([points, *[piece.points[-1] for piece in pieces]])
    solutions += [piece.solves[-1] for piece in pieces]
    run_steps = np.array([rollout.trajectory.u.shape[1] for rollout in rollouts], int)
    trajectories = [plans.take(slice(0)), *[rollout.trajectory for rollout in rollouts]]
    trajectory = Trajectory.joined(trajectories, run_steps.max(initial=steps))
    planned = evaluator(points, model.split(points)[1][:, None], plans_of(model, solutions))
    test_set = TestSet(
        points=points,
        uniform=np.pad(uniform, (0, len(pieces))),
        optimal_cost=np.array([each.cost for each in solutions]),
        planned_violations=np.where(evaluator.hard, 0.0, planned.peak_violations),
        sampled=np.pad(sampled, (0, len(pieces))),
        infeasible=tried.points[status == "infeasible"],
        unsolved=tried.points[~np.isin(status, ["solved", "infeasible"])],
        settling_steps=_steps_to_show_settling(rollouts, trajectory, settling_ranges),
        run_steps=run_steps,
        state_ranges=evaluator.state_ranges[None],
        x=trajectory.x,
        u=trajectory.u,
        solved_throughout=np.array([all(s.solved for s in r.solves) for r in rollouts], bool),
        slow_states=slow_states,
        on_orbit=on_orbit,
        late=np.arange(len(points)) >= len(kept),
    )
    return test_set, rollouts + pieces


def plans_of(model: Model, solutions: list[Solution]) -> Trajectory:
    """Returns the predicted states and the control inputs of solutions."""
    return Trajectory(
        np.array([each.states for each in solutions]).reshape(-1, model.horizon + 1, model.n_x),
        np.array([each.policy for each in solutions]).reshape(-1, model.horizon, model.n_u),
    )


def _usual_cost_change(evaluator: CostEvaluator, points: np.ndarray, plans: Trajectory) -> float:
    """Returns the median, over the optimal plans, of the fastest change of the stage cost."""
    stages = evaluator(points, evaluator.model.split(points)[1][:, None], plans).stages
    changes = np.abs(np.diff(stages, axis=1)).max(axis=1, initial=0)
    return float(np.median(changes)) if len(points) else 0.0


def _is_on_orbit(model: Model, rollout: MPCRollout, ranges: np.ndarray) -> bool:
    if model.problem.duration or rollout.converged:
        return False
    return orbits.is_on_orbit(rollout.trajectory.x[0], steady_state.SETTLED * ranges, model.periods)


def _with_longer_orbits(
    simulator: MPCSimulator,
    evaluator: CostEvaluator,
    rollouts: list[MPCRollout],
    on_orbit: np.ndarray,
    steps: int,
) -> list[MPCRollout]:
    """Doubles the length of the runs on an orbit, while their average cost is uncertain."""
    rollouts, rows = list(rollouts), np.flatnonzero(on_orbit).tolist()
    for _ in range(ORBIT.doublings if rows else 0):
        points = np.array([rollouts[row].points[0] for row in rows])
        runs = Trajectory.joined([rollouts[row].trajectory for row in rows], steps)
        stages = evaluator(points, evaluator.model.split(points)[1][:, None], runs).stages
        if not orbits.needs_longer_runs(stages):
            break
        steps *= 2
        for row in progress(rows, "longer runs of the MPC"):
            before = rollouts[row]
            if before.trajectory.u.shape[1] < steps and np.isfinite(before.trajectory.x).all():
                later = simulator.continued(before.points[0], before.trajectory, steps)
                whole = Trajectory.in_sequence([before.trajectory, later.trajectory])
                rollouts[row] = replace(before, trajectory=whole)
    return rollouts


def _steps_to_show_settling(
    rollouts: list[MPCRollout], joined: Trajectory, ranges: np.ndarray
) -> np.ndarray:
    """Returns the length at which each run's whole tail has settled, or zero if it never does."""
    settles = [
        each.converged or steady_state.motion(each.trajectory.x, ranges)[0] < steady_state.SETTLED
        for each in rollouts
    ]
    parts = CONVERGENCE.tail_parts
    with_tail = steady_state.settling_steps(joined.x, ranges) * parts // (parts - 1)
    return np.where(settles, with_tail + MONTE_CARLO.extra_steps, 0)
