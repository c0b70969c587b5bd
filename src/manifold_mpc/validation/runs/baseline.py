"""What the implicit MPC makes of a survey's starts. It runs from each only when asked to."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.model.constraints import ROUNDING
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import Accountant
from manifold_mpc.simulation.mpc_rollouts import Pilot
from manifold_mpc.simulation.runs import Trace
from manifold_mpc.validation.metrics.cost_scale import Yardstick
from manifold_mpc.validation.runs.test_set import LONGEST, Survey


class NoReference(Exception):
    """The MPC gives nothing to compare with; the message says why."""


@dataclass(frozen=True)
class Ideal:
    """The MPC's run from one start."""

    trace: Trace
    cost: float
    fines: float
    oversteps: np.ndarray
    settled: bool
    lost: bool
    """It ran away, or became infeasible and broke a limit. Such a start is set aside."""


class Reference:
    def __init__(
        self, mpc: MPC, survey: Survey, steps: int, goal: Goal, thorough: bool = True
    ) -> None:
        """Runs last `steps` steps, or as long as the slowest of the sample took to settle."""
        self.model, self.survey, self.goal = mpc.model, survey, goal
        self.accountant = Accountant(mpc.model, survey.extent.max(axis=0))
        self.pilot = Pilot(mpc, self.accountant, thorough)
        going = (survey.needed == 0) & np.isfinite(survey.x).all(axis=(1, 2))
        longest = np.where(going, survey.lasted, survey.needed).max(initial=0)
        self.steps = int(max(steps, mpc.model.horizon, longest))
        self.p = mpc.model.split(survey.points)[1]
        self.known: dict[int, Ideal] = {}
        self._longer: dict[tuple[int, int], Ideal] = {}
        self.sample = np.flatnonzero(survey.sampled)
        if not self.sample.size:
            raise NoReference(
                "The MPC could not be solved from any start of the stress test. Narrow the "
                "`sample` ranges, or soften the constraints."
            )
        for k, start in enumerate(self.sample.tolist()):
            trace = Trace(survey.x[k : k + 1], survey.u[k : k + 1])
            if survey.needed[k] or survey.lasted[k] >= self.steps or np.isnan(trace.x).any():
                self.known[start] = self._measured(
                    start, trace.lasting(self.steps), survey.solved_throughout[k]
                )
        usable = [start for start in self.sample.tolist() if not self[start].lost]
        if not usable:
            raise NoReference(
                f"The MPC itself runs away or loses feasibility from all {len(self.sample)} starts "
                "tried. Lengthen its horizon, add a terminal cost, or narrow the `sample` ranges."
            )
        traces = Trace.joined([self[start].trace for start in usable], self.steps)
        costs = np.array([self[start].cost - self[start].fines for start in usable])
        self.yardstick = Yardstick(self.accountant, self.p[usable], traces, costs)
        self.usable = np.array(usable)
        self.too_slow = bool(
            (going & (survey.lasted >= LONGEST * steps))[np.isin(self.sample, usable)].any()
        )
        """The MPC was still on its way when its longest runs had to end."""

    def at(self, points: np.ndarray, goal: Goal) -> "Reference":
        """The same run length and cost scale, to compare runs from other initial states."""
        other = copy(self)
        other.survey, other.p = replace(self.survey, points=points), self.model.split(points)[1]
        other.goal, other.known, other._longer = goal, {}, {}
        return other

    @property
    def allowed(self) -> float:
        return max(self.goal.overstep, ROUNDING)

    def __getitem__(self, start: int) -> Ideal:
        if start not in self.known:
            self.known[start] = self._run(start, self.steps)
        return self.known[start]

    def lasting(self, start: int, steps: int) -> Ideal:
        """As long a run as a controller's, to see whether the MPC would have done better."""
        if steps == self.steps or self[start].settled:
            return self[start]
        if (start, steps) not in self._longer:
            self._longer[start, steps] = self._run(start, steps)
        return self._longer[start, steps]

    def _run(self, start: int, steps: int) -> Ideal:
        course = self.pilot.run(self.survey.points[start], steps)
        solved = all(solution.solved for solution in course.solves)
        return self._measured(start, course.trace.lasting(steps), solved)

    def _measured(self, start: int, trace: Trace, solved_throughout: bool) -> Ideal:
        accountant = self.accountant
        account = accountant(self.survey.points[start][None], self.p[start][None, None], trace)
        oversteps = account.broken[0] / accountant.sizes
        broke = (oversteps[accountant.hard & ~accountant.at_end] > self.allowed).any()
        lost = accountant.ran_away(trace, account.stages)[0] or (broke and not solved_throughout)
        settled = steady_state.motion(trace.x, accountant.watched)[0] < steady_state.SETTLED
        return Ideal(trace, account.cost[0], account.fines[0], oversteps, bool(settled), bool(lost))
