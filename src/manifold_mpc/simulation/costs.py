"""What closed-loop runs cost, and how far they break each limit."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from manifold_mpc.model import constraints
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.symbolic.batch import batch


@dataclass(frozen=True)
class RolloutCost:
    stages: np.ndarray
    """(runs, steps): the stage cost, with step weights and the price of soft constraints."""
    slack_penalties: np.ndarray
    """(runs,): the sum of those prices."""
    terminal: np.ndarray
    """(runs,): the terminal cost of the last state."""
    peak_violations: np.ndarray
    """(runs, rows): each limit's largest violation, in its own units. Infinite if it was NaN."""

    @property
    def cost(self) -> np.ndarray:
        return self.stages.sum(axis=1) + self.terminal


def relevant_states(model: Model) -> np.ndarray:
    """The states that the cost or a limit depends on, directly or through other states."""
    judged = ca.vertcat(model.stage_cost, model.terminal_cost, *[row.excess for row in model.rows])
    return model.feeding(judged)


class CostEvaluator:
    """The end of a run stands for the end of the horizon: `terminal` and `last` apply there."""

    def __init__(self, model: Model, state_ranges: np.ndarray | None = None) -> None:
        """`extent` replaces the states' sampled ranges, where runs are known to go much further."""
        self.model, self.scaling = model, Scaling(model)
        self.sizes = constraints.sizes(model, self.scaling)
        self.state_ranges = 2 * self.scaling.x_scale if state_ranges is None else state_ranges
        self.relevant_ranges = np.where(relevant_states(model), self.state_ranges, np.inf)
        """The same, but infinite for a state that may drift, as nothing depends on it."""
        self.slack_weights = np.array([row.soft or 0.0 for row in model.rows])
        self.hard = self.slack_weights == 0
        self.at_end = np.array([r.steps == "last" and model.horizon > 1 for r in model.rows], bool)
        self._equality = np.array([row.equality for row in model.rows], bool)
        x, u, p, after = model.x, model.u, model.p, ca.SX.sym("next", model.n_x)
        self.stage = batch([x, u, p], model.stage_cost)
        self.terminal = batch([x, p], model.terminal_cost)
        self.excess = batch([x, u, p, after], model.excess(x, u, p, after))

    def __call__(
        self, start: np.ndarray, references: np.ndarray, trajectory: Trajectory
    ) -> RolloutCost:
        """`references` is (runs, steps, n_p), or (runs, 1, n_p) if they stay constant."""
        model, (count, steps, _) = self.model, trajectory.u.shape
        references = np.broadcast_to(references, (count, steps, model.n_p))
        parts = (trajectory.x[:, :-1], trajectory.u, references, trajectory.x[:, 1:])
        flat = [part.reshape(count * steps, part.shape[2]) for part in parts]
        before = model.split(start)[2] if model.problem.previous_input else trajectory.u[:, 0]
        with np.errstate(all="ignore"):
            broken = self.violations(*flat).reshape(count, steps, len(model.rows))
            broken[:, :-1, self.at_end] = 0
            stages = self.stage(*flat[:3]).reshape(count, steps)
            stages += (
                np.diff(trajectory.u, axis=1, prepend=before[:, None]) ** 2 @ model.step_weight
            )
            slack_penalties = broken[:, :, ~self.hard] @ self.slack_weights[~self.hard]
        terminal = self.terminal(trajectory.x[:, -1], references[:, -1])[:, 0]
        return RolloutCost(
            stages + slack_penalties, slack_penalties.sum(axis=1), terminal, broken.max(axis=1)
        )

    def violations(self, x: np.ndarray, u: np.ndarray, p: np.ndarray, to: np.ndarray) -> np.ndarray:
        """A limit that cannot be evaluated at a state that was reached is not kept."""
        excess = self.excess(x, u, p, to)
        broken = np.where(self._equality, np.abs(excess), np.maximum(excess, 0))
        if (undefined := np.isnan(broken)).any():
            reached = np.isfinite(to).all(axis=1, keepdims=True)
            broken = np.where(undefined, np.where(reached, np.inf, 0.0), broken)
        return broken

    def ran_away(self, trajectory: Trajectory, stages: np.ndarray) -> np.ndarray:
        """Not finite, or outside the sampled box at a cost that has doubled and is still rising."""
        tenth = max(1, stages.shape[1] // 10)
        with np.errstate(all="ignore"):
            above = stages - stages.min(axis=1, keepdims=True)
            early = above[:, : min(self.model.horizon, 2 * tenth)].max(axis=1)
            earlier, late = above[:, -2 * tenth :][:, :tenth].mean(1), above[:, -tenth:].mean(1)
            outside = (
                abs(trajectory.x[:, -1] - self.scaling.x_centre) > self.state_ranges / 2
            ).any(axis=1)
        rising = outside & (late > 2 * early) & (late > 1.01 * earlier) & (late > self.scaling.cost)
        return rising | ~(
            np.isfinite(stages).all(axis=1) & np.isfinite(trajectory.x).all(axis=(1, 2))
        )
