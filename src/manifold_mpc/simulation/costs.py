"""The cost and the constraint violations of closed-loop runs."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from manifold_mpc.model import constraints
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling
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
    peak_violations: np.ndarray
    """(runs, constraints): the largest violation, in its own units. Infinite if it was NaN."""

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
    constraints apply there.
    """

    def __init__(self, model: Model, state_ranges: np.ndarray | None = None) -> None:
        """`state_ranges` replaces the sampled ranges, where runs are known to go much further."""
        self.model, self.scaling = model, Scaling(model)
        self.sizes = constraints.sizes(model, self.scaling)
        self.state_ranges = 2 * self.scaling.x_scale if state_ranges is None else state_ranges
        self.relevant_ranges = np.where(relevant_states(model), self.state_ranges, np.inf)
        """The same, but infinite for a state that may drift, as nothing depends on it."""
        self.slack_weights = np.array([row.soft or 0.0 for row in model.rows])
        self.hard = self.slack_weights == 0
        self.at_end = np.array([r.steps == "last" and model.horizon > 1 for r in model.rows], bool)
        self._equality = np.array([row.equality for row in model.rows], bool)
        x, u, p, x_next = model.x, model.u, model.p, ca.SX.sym("next", model.n_x)
        self.stage = batch([x, u, p], model.stage_cost)
        self.terminal = batch([x, p], model.terminal_cost)
        self.excess = batch([x, u, p, x_next], model.excess(x, u, p, x_next))

    def __call__(
        self, start: np.ndarray, references: np.ndarray, trajectory: Trajectory
    ) -> RolloutCost:
        """Evaluates runs from the points `start`.

        `references` is (runs, steps, n_p), or (runs, 1, n_p) if they stay constant.
        """
        model, (count, steps, _) = self.model, trajectory.u.shape
        references = np.broadcast_to(references, (count, steps, model.n_p))
        parts = (trajectory.x[:, :-1], trajectory.u, references, trajectory.x[:, 1:])
        flat = [part.reshape(count * steps, part.shape[2]) for part in parts]
        previous_input = (
            model.split(start)[2] if model.problem.previous_input else trajectory.u[:, 0]
        )
        with np.errstate(all="ignore"):
            violations = self.violations(*flat).reshape(count, steps, len(model.rows))
            slacks = violations
            if model.back_offs[~self.hard].any():
                slacks = self.violations(*flat, tightened=True).reshape(violations.shape)
            violations[:, :-1, self.at_end] = slacks[:, :-1, self.at_end] = 0
            stages = self.stage(*flat[:3]).reshape(count, steps)
            stages += (
                np.diff(trajectory.u, axis=1, prepend=previous_input[:, None]) ** 2
                @ model.step_weight
            )
            slack_penalties = slacks[:, :, ~self.hard] @ self.slack_weights[~self.hard]
        terminal = self.terminal(trajectory.x[:, -1], references[:, -1])[:, 0]
        return RolloutCost(
            stages + slack_penalties, slack_penalties.sum(axis=1), terminal, violations.max(axis=1)
        )

    def violations(
        self, x: np.ndarray, u: np.ndarray, p: np.ndarray, to: np.ndarray, tightened: bool = False
    ) -> np.ndarray:
        """Returns the violations of steps from `x` to `to`, without back-offs unless `tightened`.

        A constraint that cannot be evaluated at a state that was reached is violated infinitely.
        """
        excess = self.excess(x, u, p, to)
        if tightened:
            excess += self.model.back_offs
        violations = np.where(self._equality, np.abs(excess), np.maximum(excess, 0))
        if (undefined := np.isnan(violations)).any():
            reached = np.isfinite(to).all(axis=1, keepdims=True)
            violations = np.where(undefined, np.where(reached, np.inf, 0.0), violations)
        return violations

    def ran_away(self, trajectory: Trajectory, stages: np.ndarray) -> np.ndarray:
        """Tells which runs diverge, given their stage costs.

        Such a run is not finite, or ends outside the sampled box at a cost that has grown and is
        still rising.
        """
        part = max(1, stages.shape[1] // DIVERGENCE.cost_parts)
        with np.errstate(all="ignore"):
            above_least = stages - stages.min(axis=1, keepdims=True)
            early = above_least[:, : min(self.model.horizon, 2 * part)].max(axis=1)
            before_last = above_least[:, -2 * part :][:, :part].mean(axis=1)
            last = above_least[:, -part:].mean(axis=1)
            distance = abs(trajectory.x[:, -1] - self.scaling.x_centre)
            outside = (distance > self.state_ranges / 2).any(axis=1)
        grown = (last > DIVERGENCE.cost_growth * early) & (last > self.scaling.cost)
        rising = last > DIVERGENCE.cost_rise * before_last
        finite = np.isfinite(stages).all(axis=1) & np.isfinite(trajectory.x).all(axis=(1, 2))
        return (outside & grown & rising) | ~finite
