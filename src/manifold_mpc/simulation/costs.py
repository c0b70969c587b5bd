"""The cost and the constraint violations of closed-loop runs."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from manifold_mpc.model import constraints
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.simulation.long_runs import orbits
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.simulation.tuning import DIVERGENCE
from manifold_mpc.symbolic.batch import batch


@dataclass(frozen=True)
class RolloutCost:
    """The cost and the constraint violations of a batch of runs."""

    stages: np.ndarray
    """(runs, steps): the stage cost, with step weights and slack penalties."""
    slack_penalties: np.ndarray
    """(runs,): the sum of the slack penalties."""
    terminal: np.ndarray
    """(runs,): the terminal cost of the last state."""
    peak_excess: np.ndarray
    """(runs, constraints): the largest value of each constraint function, negative if it holds."""

    @property
    def peak_violations(self) -> np.ndarray:
        """(runs, constraints): the largest violation, in its own units. Infinite if it was NaN."""
        return np.maximum(self.peak_excess, 0)

    @property
    def cost(self) -> np.ndarray:
        return self.stages.sum(axis=1) + self.terminal


def relevant_states(model: Model) -> np.ndarray:
    """Marks the states on which the cost or a constraint depends, directly or through others."""
    terms = ca.vertcat(model.stage_cost, model.terminal_cost, *[row.excess for row in model.rows])
    return model.feeding(terms)


class CostEvaluator:
    """Evaluates a problem's cost and constraints along closed-loop runs.

    The end of a run stands for the end of the horizon, so the terminal cost and the terminal
    constraints apply there. The compiled loop is built from the CasADi functions of `step` and
    `terminal`, so all that depends on a step belongs in those.
    """

    def __init__(
        self,
        model: Model,
        state_ranges: np.ndarray | None = None,
        *,
        drifts: bool = False,
        averages: bool = False,
    ) -> None:
        """`state_ranges` replaces the sampled ranges, where runs are known to go much further."""
        self.drifts = drifts
        """Whether the MPC's runs drift along a slow mode, so that steady motion is no fault."""
        self.averages = averages
        """Whether the MPC's runs end on orbits, so that the end of a run counts at its average."""
        self.model, self.scaling = model, Scaling(model)
        self.sizes = constraints.sizes(model, self.scaling)
        self.state_ranges = 2 * self.scaling.x_scale if state_ranges is None else state_ranges
        self.relevant_ranges = np.where(relevant_states(model), self.state_ranges, np.inf)
        """The same, but infinite for a state that may drift, as nothing depends on it."""
        self.slack_weights = np.array([row.soft or 0.0 for row in model.rows])
        self.hard = self.slack_weights == 0
        self.at_end = np.array([r.steps == "last" and model.horizon > 1 for r in model.rows], bool)
        x, u, p, x_next = model.x, model.u, model.p, ca.SX.sym("next", model.n_x)
        before = ca.SX.sym("before", model.n_u)
        self.stage = batch([x, u, p], model.stage_cost)
        self.terminal = batch([x, p], model.terminal_cost)
        self.excess = batch([x, u, p, x_next], model.excess(x, u, p, x_next))
        self.step = batch([x, u, p, x_next, before], *self._step_terms(x_next, before))
        """Gives the stage cost with the step weights, the slack penalty of every step, that of the
        last step alone, and then each constraint function. `before` is the previous input."""

    def _step_terms(self, x_next: ca.SX, before: ca.SX) -> list[ca.SX]:
        """A constraint that is undefined at a state that was reached is violated infinitely."""
        model = self.model
        undefined = ca.if_else(ca.logic_all(ca.fabs(x_next) < np.inf), np.inf, -np.inf)
        values = self.excess.function(model.x, model.u, model.p, x_next)
        excess, penalty, final_penalty = [], ca.SX(0), ca.SX(0)
        for i, row in enumerate(model.rows):
            value = ca.fabs(values[i]) if row.equality else values[i]
            excess.append(ca.if_else(value <= np.inf, value, undefined))
            if row.soft and self.at_end[i]:
                final_penalty += row.soft * ca.fmax(excess[i] + row.back_off, 0)
            elif row.soft:
                penalty += row.soft * ca.fmax(excess[i] + row.back_off, 0)
        stage = model.stage_cost + model.step_cost(model.u - before, model.p)
        return [stage, penalty, final_penalty, *excess]

    def point_ranges(self, relevant: bool = False) -> np.ndarray:
        """Returns `state_ranges` or `relevant_ranges`, continued for the rest of a point."""
        others = np.ptp(self.model.box, axis=0)[self.model.n_x :]
        return np.append(self.relevant_ranges if relevant else self.state_ranges, others)

    def __call__(
        self, start: np.ndarray, references: np.ndarray, trajectory: Trajectory
    ) -> RolloutCost:
        """Evaluates runs from the points `start`.

        `references` is (runs, steps, n_p), or (runs, 1, n_p) if they stay constant.
        """
        model, (count, steps, _) = self.model, trajectory.u.shape
        references = np.broadcast_to(references, (count, steps, model.n_p))
        first = model.split(start)[2] if model.problem.previous_input else trajectory.u[:, 0]
        before = np.concatenate([first[:, None], trajectory.u[:, :-1]], axis=1)
        parts = (trajectory.x[:, :-1], trajectory.u, references, trajectory.x[:, 1:], before)
        terms = self.step(*[part.reshape(count * steps, part.shape[2]) for part in parts])
        terms = terms.reshape(count, steps, 3 + len(model.rows))
        stages, slack_penalties, excess = terms[:, :, 0], terms[:, :, 1], terms[:, :, 3:]
        slack_penalties[:, -1] += terms[:, -1, 2]
        peak_excess = np.where(self.at_end, excess[:, -1], excess.max(axis=1))
        terminal = self.terminal(trajectory.x[:, -1], references[:, -1])[:, 0]
        with np.errstate(invalid="ignore"):
            stages = stages + slack_penalties
        return RolloutCost(stages, slack_penalties.sum(axis=1), terminal, peak_excess)

    def total(self, cost: RolloutCost, p: np.ndarray, trajectory: Trajectory) -> np.ndarray:
        """Returns the cost by which runs with these constant references, (runs, n_p), are compared.

        That is their plain cost, unless the evaluator `averages`.
        """
        if not self.averages:
            return cost.cost
        count, steps = cost.stages.shape
        stage_weights, end_weights = orbits.cost_weights(steps)
        parts = trajectory.x[:, :-1], trajectory.u, trajectory.x[:, 1:]
        x, u, x_next = (part.reshape(count * steps, -1) for part in parts)
        p = np.repeat(p, steps, axis=0)
        final_penalty = self.step(x, u, p, x_next, u)[:, 2].reshape(count, steps)
        endings = self.terminal(x_next, p).reshape(count, steps) + final_penalty
        stages, half = cost.stages.copy(), steps // 2
        with np.errstate(invalid="ignore"):
            stages[:, -1] -= final_penalty[:, -1]
            return stages @ stage_weights + endings[:, half:] @ end_weights[half:]

    def violations(self, x: np.ndarray, u: np.ndarray, p: np.ndarray, to: np.ndarray) -> np.ndarray:
        """Returns the violations of steps from `x` to `to`."""
        return np.maximum(self.step(x, u, p, to, u)[:, 3:], 0)

    def ran_away(self, trajectory: Trajectory, stages: np.ndarray) -> np.ndarray:
        """Tells which runs diverge, given their stage costs.

        Such a run is not finite, or ends outside the sampled box at a cost that has grown and is
        still rising, and not merely within a cycle.
        """
        part = max(1, stages.shape[1] // DIVERGENCE.cost_parts)
        with np.errstate(all="ignore"):
            above_least = stages - stages.min(axis=1, keepdims=True)
            early = above_least[:, : min(self.model.horizon, 2 * part)].max(axis=1)
            before_last = above_least[:, -2 * part :][:, :part].mean(axis=1)
            last = above_least[:, -part:].mean(axis=1)
            distance = abs(trajectory.x[:, -1] - self.scaling.x_centre)
            outside = (distance > self.state_ranges / 2)[:, self.model.periods == 0].any(axis=1)
            earlier = above_least[:, stages.shape[1] // 2 : -part].max(axis=1, initial=0)
            at_peak = above_least[:, -part:].max(axis=1) > DIVERGENCE.cost_rise * earlier
        grown = (last > DIVERGENCE.cost_growth * early) & (last > self.scaling.cost)
        rising = at_peak & (last > DIVERGENCE.cost_rise * before_last)
        finite = np.isfinite(stages).all(axis=1) & np.isfinite(trajectory.x).all(axis=(1, 2))
        return (outside & grown & rising) | ~finite
