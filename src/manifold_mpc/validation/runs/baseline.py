"""What the implicit MPC makes of a survey's starts. It runs from each only when asked to."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.model.constraints import ROUNDING
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.mpc_rollouts import MPCSimulator
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.metrics.cost_scale import CostScale
from manifold_mpc.validation.runs.test_set import LONGEST, TestSet


class NoBaseline(Exception):
    """The MPC gives nothing to compare with; the message says why."""


@dataclass(frozen=True)
class BaselineRollout:
    """The MPC's run from one start."""

    trajectory: Trajectory
    cost: float
    slack_penalties: float
    violations: np.ndarray
    settled: bool
    lost: bool
    """It ran away, or became infeasible and broke a limit. Such a start is set aside."""


class MPCBaseline:
    def __init__(
        self, mpc: MPC, test_set: TestSet, steps: int, goal: Goal, always_multistart: bool = True
    ) -> None:
        """Runs last `steps` steps, or as long as the slowest of the sample took to settle."""
        self.model, self.test_set, self.goal = mpc.model, test_set, goal
        self.evaluator = CostEvaluator(mpc.model, test_set.state_ranges.max(axis=0))
        self.mpc_simulator = MPCSimulator(mpc, self.evaluator, always_multistart)
        going = (test_set.settling_steps == 0) & np.isfinite(test_set.x).all(axis=(1, 2))
        longest = np.where(going, test_set.run_steps, test_set.settling_steps).max(initial=0)
        self.steps = int(max(steps, mpc.model.horizon, longest))
        self.p = mpc.model.split(test_set.points)[1]
        self.known: dict[int, BaselineRollout] = {}
        self._longer: dict[tuple[int, int], BaselineRollout] = {}
        self.sample = np.flatnonzero(test_set.sampled)
        if not self.sample.size:
            raise NoBaseline(
                "The MPC could not be solved from any start of the stress test. Narrow the "
                "`sample` ranges, or soften the constraints."
            )
        for k, start in enumerate(self.sample.tolist()):
            trajectory = Trajectory(test_set.x[k : k + 1], test_set.u[k : k + 1])
            if (
                test_set.settling_steps[k]
                or test_set.run_steps[k] >= self.steps
                or np.isnan(trajectory.x).any()
            ):
                self.known[start] = self._measured(
                    start, trajectory.with_length(self.steps), test_set.solved_throughout[k]
                )
        usable = [start for start in self.sample.tolist() if not self[start].lost]
        if not usable:
            raise NoBaseline(
                f"The MPC itself runs away or loses feasibility from all {len(self.sample)} starts "
                "tried. Lengthen its horizon, add a terminal cost, or narrow the `sample` ranges."
            )
        trajectories = Trajectory.joined([self[start].trajectory for start in usable], self.steps)
        costs = np.array([self[start].cost - self[start].slack_penalties for start in usable])
        self.cost_scale = CostScale(self.evaluator, self.p[usable], trajectories, costs)
        self.usable = np.array(usable)
        self.still_converging = bool(
            (going & (test_set.run_steps >= LONGEST * steps))[np.isin(self.sample, usable)].any()
        )
        """The MPC was still on its way when its longest runs had to end."""

    def at(self, points: np.ndarray, goal: Goal) -> "MPCBaseline":
        """The same run length and cost scale, to compare runs from other initial states."""
        other = copy(self)
        other.test_set, other.p = replace(self.test_set, points=points), self.model.split(points)[1]
        other.goal, other.known, other._longer = goal, {}, {}
        return other

    @property
    def tolerance(self) -> float:
        return max(self.goal.overstep, ROUNDING)

    def __getitem__(self, start: int) -> BaselineRollout:
        if start not in self.known:
            self.known[start] = self._run(start, self.steps)
        return self.known[start]

    def rollout_for(self, start: int, steps: int) -> BaselineRollout:
        """As long a run as a controller's, to see whether the MPC would have done better."""
        if steps == self.steps or self[start].settled:
            return self[start]
        if (start, steps) not in self._longer:
            self._longer[start, steps] = self._run(start, steps)
        return self._longer[start, steps]

    def _run(self, start: int, steps: int) -> BaselineRollout:
        course = self.mpc_simulator.run(self.test_set.points[start], steps)
        solved = all(solution.solved for solution in course.solves)
        return self._measured(start, course.trajectory.with_length(steps), solved)

    def _measured(
        self, start: int, trajectory: Trajectory, solved_throughout: bool
    ) -> BaselineRollout:
        evaluator = self.evaluator
        account = evaluator(
            self.test_set.points[start][None], self.p[start][None, None], trajectory
        )
        violations = account.peak_violations[0] / evaluator.sizes
        broke = (violations[evaluator.hard & ~evaluator.at_end] > self.tolerance).any()
        lost = evaluator.ran_away(trajectory, account.stages)[0] or (
            broke and not solved_throughout
        )
        settled = (
            steady_state.motion(trajectory.x, evaluator.relevant_ranges)[0] < steady_state.SETTLED
        )
        return BaselineRollout(
            trajectory,
            account.cost[0],
            account.slack_penalties[0],
            violations,
            bool(settled),
            bool(lost),
        )
