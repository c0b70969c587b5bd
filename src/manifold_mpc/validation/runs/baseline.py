"""The MPC's runs from the test set, with which a controller's are compared."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.model.constraints import ROUNDING
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.long_runs import orbits
from manifold_mpc.simulation.long_runs.tuning import ORBIT
from manifold_mpc.simulation.mpc_rollouts import MPCSimulator
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.metrics.cost_scale import CostScale
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE
from manifold_mpc.validation.runs.test_set import TestSet


class NoBaseline(Exception):
    """The MPC gives nothing to compare with; the message says why."""


@dataclass(frozen=True)
class BaselineRollout:
    """The MPC's run from one initial state."""

    trajectory: Trajectory
    cost: float
    average_cost: tuple[np.ndarray, np.ndarray]
    """The average stage cost at its end, and how uncertain that is."""
    slack_penalties: float
    violations: np.ndarray
    """The largest of each constraint, as a share of its size."""
    settled: bool
    """Whether it reaches a steady state, but for slow modes. That is not asked of a batch."""
    solved: bool
    """Whether every solve succeeded."""
    lost: bool
    """It diverged, or became infeasible and violated a constraint. Such a run is set aside."""


class MPCBaseline:
    """Gives the MPC's run from each initial state of a test set, by that state's index.

    A run that the test set does not hold is simulated when it is first asked for.
    """

    def __init__(
        self,
        mpc: MPC,
        test_set: TestSet,
        steps: int,
        goal: Goal,
        always_multistart: bool = True,
        evaluator: CostEvaluator | None = None,
    ) -> None:
        """Runs last `steps` steps, or the sample's longest transient, or the `duration`.

        `evaluator` is that of another baseline, whose closed loops are to be compared with this.
        """
        self.model, self.test_set, self.goal = mpc.model, test_set, goal
        self.evaluator = evaluator or CostEvaluator(
            mpc.model,
            test_set.state_ranges.max(axis=0),
            drifts=bool(test_set.slow_states.any()),
            averages=bool(test_set.on_orbit.any()),
        )
        self.mpc_simulator = MPCSimulator(mpc, self.evaluator, always_multistart)
        duration, drifting = mpc.model.problem.duration, test_set.slow_states.any(axis=1)
        finite = np.isfinite(test_set.x).all(axis=(1, 2))
        unsettled = (test_set.settling_steps == 0) & finite
        moving = unsettled | drifting
        longest = np.where(moving, test_set.run_steps, test_set.settling_steps).max(initial=0)
        self.steps = duration or int(max(steps, mpc.model.horizon, longest))
        self.p = mpc.model.split(test_set.points)[1]
        self.known: dict[int, BaselineRollout] = {}
        self.longer_runs: dict[tuple[int, int], BaselineRollout] = {}
        self.sample = np.flatnonzero(test_set.sampled)
        if not self.sample.size:
            raise NoBaseline(
                "The MPC could not be solved from any initial state of the test set. Narrow the "
                "`sample` ranges, or soften the constraints."
            )
        for k, index in enumerate(self.sample.tolist()):
            trajectory = Trajectory(test_set.x[k : k + 1], test_set.u[k : k + 1])
            solved = test_set.solved_throughout[k]
            if moving[k]:
                trajectory, solved = self._continued(
                    index, trajectory.with_length(test_set.run_steps[k]), solved, self.steps
                )
            self.known[index] = self._summarize(index, trajectory.with_length(self.steps), solved)
        usable = [index for index in self.sample.tolist() if not self[index].lost]
        if not usable:
            raise NoBaseline(
                f"The MPC itself diverges or becomes infeasible from all {len(self.sample)} "
                "initial states that were simulated. Lengthen its horizon, add a terminal cost, or "
                "narrow the `sample` ranges."
            )
        trajectories = Trajectory.joined([self[index].trajectory for index in usable], self.steps)
        costs = np.array([self[index].cost - self[index].slack_penalties for index in usable])
        self.cost_scale = CostScale(self.evaluator, self.p[usable], trajectories, costs)
        self.usable = np.array(usable)
        """The initial states of the sample that are not set aside."""
        uncertainties = [self[index].average_cost[1] for index in usable]
        self.usual_uncertainty = np.quantile(uncertainties, ORBIT.uncertainty_quantile)
        """How uncertain the average stage cost is at the end of a run."""
        cut_short = unsettled & ~drifting & (not duration)
        cut_short &= test_set.run_steps >= ACCEPTANCE.max_length_factor * steps
        self.still_converging = bool(cut_short[np.isin(self.sample, usable)].any())
        """Whether the MPC had not yet settled when its longest runs had to end."""

    def at(self, points: np.ndarray, goal: Goal) -> "MPCBaseline":
        """Returns a baseline for other initial states, with the same run length and cost scale.

        It serves `compare` and `retest` only. Its random sample, and its test set's other fields,
        still describe the original initial states.
        """
        other = copy(self)
        other.test_set = replace(self.test_set, points=points)
        other.p = self.model.split(points)[1]
        other.goal = goal
        other.known, other.longer_runs = {}, {}
        return other

    def with_goal(self, goal: Goal) -> "MPCBaseline":
        """Returns a baseline that shares all runs with this one, for comparing by another goal."""
        other = self.at(self.test_set.points, goal)
        other.known, other.longer_runs = self.known, self.longer_runs
        return other

    def extended(self, test_set: TestSet) -> "MPCBaseline":
        """Returns the baseline of a test set that has further initial states after this one's."""
        other = self.at(test_set.points, self.goal)
        other.test_set = test_set
        other.known, other.longer_runs = dict(self.known), dict(self.longer_runs)
        return other

    @property
    def tolerance(self) -> float:
        """The constraint violation that is allowed, as a share of the constraint's size."""
        return max(self.goal.overstep, ROUNDING)

    @property
    def settling_is_chance(self) -> bool:
        """Whether the MPC's discrete inputs switch for ever in some runs.

        Holding a value then ties with switching somewhere, so only the cost can tell them apart.
        """
        return bool(self.model.values) and self.evaluator.averages

    @property
    def usually_settles(self) -> bool:
        """Whether a run that keeps moving is suspect: the MPC settles, and seldom on an orbit."""
        settles = any(self[index].settled for index in self.usable.tolist())
        return settles and bool(self.test_set.on_orbit.mean() < ORBIT.common)

    def __getitem__(self, index: int) -> BaselineRollout:
        if index not in self.known:
            self.known[index] = self._run(index, self.steps)
        return self.known[index]

    def rollout_for(self, index: int, steps: int) -> BaselineRollout:
        """Returns the MPC's run with as many steps as a controller's, unless it has settled."""
        usual = self[index]
        at_steady_state = usual.settled and not self.evaluator.drifts
        if steps == self.steps or at_steady_state or usual.lost:
            return usual
        if (index, steps) not in self.longer_runs:
            longer, solved = self._continued(index, usual.trajectory, usual.solved, steps)
            self.longer_runs[index, steps] = self._summarize(
                index, longer.with_length(steps), solved
            )
        return self.longer_runs[index, steps]

    def _run(self, index: int, steps: int) -> BaselineRollout:
        rollout = self.mpc_simulator.run(self.test_set.points[index], steps)
        solved = all(solution.solved for solution in rollout.solves)
        return self._summarize(index, rollout.trajectory.with_length(steps), solved)

    def _continued(
        self, index: int, trajectory: Trajectory, solved: bool, steps: int
    ) -> tuple[Trajectory, bool]:
        """Continues a run to `steps` steps, and tells whether all its solves have succeeded."""
        if trajectory.u.shape[1] >= steps:
            return trajectory, solved
        later = self.mpc_simulator.continued(self.test_set.points[index], trajectory, steps)
        solved = solved and all(solution.solved for solution in later.solves)
        return Trajectory.in_sequence([trajectory, later.trajectory]), solved

    def _summarize(
        self, index: int, trajectory: Trajectory, solved_throughout: bool
    ) -> BaselineRollout:
        evaluator, point = self.evaluator, self.test_set.points[index]
        cost = evaluator(point[None], self.p[index][None, None], trajectory)
        violations = cost.peak_violations[0] / evaluator.sizes
        if evaluator.averages and evaluator.at_end.any():  # a run on an orbit may end anywhere
            half = trajectory.u.shape[1] // 2
            x, u = trajectory.x[0, half:], trajectory.u[0, half:]
            along = evaluator.violations(x[:-1], u, np.tile(self.p[index], (len(u), 1)), x[1:])
            violations = np.where(evaluator.at_end, along.max(axis=0) / evaluator.sizes, violations)
        violates = (violations[evaluator.hard & ~evaluator.at_end] > self.tolerance).any()
        diverged = evaluator.ran_away(trajectory, cost.stages)[0]
        measure = steady_state.oscillation if evaluator.drifts else steady_state.motion
        motion = measure(trajectory.x, evaluator.relevant_ranges)[0]
        settled = motion < steady_state.SETTLED and not self.model.problem.duration
        return BaselineRollout(
            trajectory=trajectory,
            cost=evaluator.total(cost, self.p[index][None], trajectory)[0],
            average_cost=orbits.average_cost(cost.stages[0]),
            slack_penalties=cost.slack_penalties[0],
            violations=violations,
            settled=bool(settled) and not self.settling_is_chance,
            solved=bool(solved_throughout),
            lost=bool(diverged or (violates and not solved_throughout)),
        )
