"""The policies that `auto` learns from: the system's own, and those that its rounds add."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.training.data.aggregated import AggregatedData
from manifold_mpc.training.data.tuning import DEMONSTRATIONS


@dataclass(frozen=True)
class Demonstrations:
    """Optimal policies, one row for each state at which the MPC was solved."""

    points: np.ndarray
    """The MPC's variables: its state, references and parameters."""
    x: np.ndarray
    """The same as the controller sees it, x*."""
    policy: np.ndarray
    cost: np.ndarray
    at_steady_state: np.ndarray
    """Whether the MPC's run had converged at this row."""

    @classmethod
    def of(cls, data: Dataset) -> "Demonstrations":
        """Takes the rows of a system's own policies."""
        return cls(data.points, data.x, data.policy, data.cost, np.zeros(len(data.x), bool))

    @property
    def lowest_cost(self) -> float:
        """The cost of the cheapest policy."""
        return float(np.nanmin(self.cost))

    def take(self, rows: np.ndarray) -> "Demonstrations":
        """Returns only these rows."""
        return Demonstrations(*[getattr(self, field.name)[rows] for field in fields(self)])

    def near_steady_state(
        self, model: Model, towards: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Returns initial states a short way from a steady state towards each of these states.

        Uniform draws rarely land there, yet a small error there is a large share of a small cost.
        Those outside the sampling box are left out.
        """
        if not self.at_steady_state.any():
            return self.points[:0]
        points = rng.choice(self.points[self.at_steady_state], len(towards))
        share = 10 ** rng.uniform(*DEMONSTRATIONS.near_steady_state_exponents, (len(towards), 1))
        points[:, : model.n_x] += share * (towards - points)[:, : model.n_x]
        return points if model.reachable else within_box(model, points)

    def with_aggregated(
        self, aggregated: Sequence[AggregatedData], view: View, model: Model
    ) -> "Demonstrations":
        """Appends what later jobs solved. A row keeps its number, by which it is relabelled."""
        steps = np.minimum(np.arange(self.policy.shape[1]), model.horizon - 1)
        parts = [self]
        for number, each in enumerate(aggregated):
            x = _observed(each, view, np.random.default_rng(number))
            added = Demonstrations(
                each.points, x, each.policy[:, steps], each.cost, each.at_steady_state
            )
            usable = np.isfinite(each.cost) & np.isfinite(x).all(axis=1)
            parts.append(added.take(usable & _informative(each, model)))
        whole = Demonstrations(
            *[np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(self)]
        )
        for each in aggregated:
            whole.policy[each.relabelled] = each.relabelled_policy[:, steps]
            whole.cost[each.relabelled] = each.relabelled_cost
        return whole


def within_box(model: Model, points: np.ndarray) -> np.ndarray:
    """Returns those of the points that lie in the sampling box."""
    return points[((points >= model.box[0]) & (points <= model.box[1])).all(axis=1)]


def _observed(data: AggregatedData, view: View, rng: np.random.Generator) -> np.ndarray:
    """Returns x* of each row. Steady states get no noise, which would hide a small offset."""
    run = np.cumsum(data.step == 0)
    x = view.recorded(data.points, data.applied, run, data.step, rng)
    if view.noise.any():
        exact = view.recorded(data.points, data.applied, run, data.step, None)
        x[data.at_steady_state] = exact[data.at_steady_state]
    return x


def _informative(data: AggregatedData, model: Model) -> np.ndarray:
    """Returns which rows to keep, so that the many steps near a steady state do not dominate."""
    distance = np.abs(np.diff(data.points, axis=0, prepend=np.inf)) / np.ptp(model.box, axis=0)
    moved = distance.max(axis=1) > DEMONSTRATIONS.min_distance
    return moved | (data.step % DEMONSTRATIONS.kept_interval == 0) | data.at_steady_state
