"""The regret of each first choice: what it adds to the MPC's optimal cost."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from manifold_mpc.model.formulation import widths
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.back_off import with_back_offs
from manifold_mpc.mpc.ocp.choices import choices_of
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.mpc.solvers.discrete import ChoiceCosts, FastDiscreteSolver
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.discrete.tuning import DISCRETE
from manifold_mpc.validation.runs.test_set import solve_each

_BATCH = 500  # states between two looks at the budget


@dataclass(frozen=True)
class Labels:
    """One row for each state at which the MPC is feasible. Control inputs are scaled."""

    x: np.ndarray
    regrets: np.ndarray
    """(rows, choices), as shares of the optimal cost above its floor. Infinite if infeasible."""
    first_inputs: np.ndarray
    """(rows, continuous inputs, choices): their optimum under each choice."""
    policy: np.ndarray
    """(rows, N n_u): the optimal policy."""

    def take(self, rows: np.ndarray) -> "Labels":
        """Returns only these rows."""
        return Labels(*[getattr(self, field.name)[rows] for field in fields(self)])

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """Returns the rows of all the parts."""
        return cls(*[np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)])


class Labeller:
    """Labels states, by solving the MPC for each first choice."""

    def __init__(self, context: TrainingContext, mpc: MPC) -> None:
        """`mpc` is the context's own, or one from `tightened`."""
        self._context, self._mpc = context, mpc
        self._choices = choices_of(mpc.model)

    def label(self, points: np.ndarray, x: np.ndarray, effort: float) -> Labels:
        """Labels the first of these states, as many as `effort` times the tuned work allows."""
        solver, parts, work = self._mpc.solver, [], 0.0
        if not isinstance(solver, FastDiscreteSolver):
            rows = slice(int(DISCRETE.slow_labels * effort) + 1)
            solutions = solve_each(self._mpc, points[rows])
            policies = np.array([each.policy for each in solutions])
            costs = np.array([each.cost for each in solutions])
            return self.from_policies(points[rows], x[rows], policies, costs)
        for first in range(0, len(points), _BATCH):
            rows = slice(first, first + _BATCH)
            found = solver.solve_each_choice(self._mpc.nlp.parameter(points[rows]))
            parts.append(self._labels(points[rows], x[rows], found))
            if (work := work + found.work) > DISCRETE.work * effort:
                break
        return Labels.joined(parts)

    def from_policies(
        self, points: np.ndarray, x: np.ndarray, policies: np.ndarray, costs: np.ndarray
    ) -> Labels:
        """Makes labels of optimal policies, by ruling out every choice but theirs."""
        scaling = self._mpc.scaling
        distances = np.nansum(np.abs(policies[:, :1] - self._choices) / scaling.u_scale, axis=2)
        is_chosen = distances == distances.min(axis=1, keepdims=True)
        scaled = ((policies - scaling.u_centre) / scaling.u_scale).reshape(len(x), 1, -1)
        found = ChoiceCosts(
            costs=np.where(is_chosen, costs[:, None] / scaling.cost, np.inf),
            inputs=scaled.repeat(len(self._choices), axis=1),
            work=0,
        )
        return self._labels(points, x, found)

    def _labels(self, points: np.ndarray, x: np.ndarray, found: ChoiceCosts) -> Labels:
        model, baseline = self._mpc.model, self._context.baseline
        solved = np.isfinite(found.costs).any(axis=1)
        costs, inputs = found.costs[solved] * self._mpc.scaling.cost, found.inputs[solved]
        least, cost_scale = costs.min(axis=1), baseline.cost_scale
        floor = cost_scale.lowest(model.split(points)[1])[solved] @ [model.horizon, 1]
        smallest = cost_scale.min_normalizer * min(model.horizon / baseline.steps, 1)
        continuous = np.flatnonzero(np.isnan(self._choices[0]))
        return Labels(
            x=x[solved],
            regrets=(costs - least[:, None]) / np.maximum(least - floor, smallest)[:, None],
            first_inputs=inputs[:, :, continuous].swapaxes(1, 2),
            policy=inputs[np.arange(len(costs)), costs.argmin(axis=1)],
        )


def tightened(mpc: MPC, back_offs: np.ndarray) -> MPC:
    """Returns the MPC with these further back-offs, in each constraint's own units."""
    model = mpc.model
    room = widths(model, model.rows) / 2 - model.back_offs
    added = np.minimum(back_offs, room / 2).clip(min=0)
    return MPC(Model(with_back_offs(model, model.back_offs + added)), mpc.scheme)
