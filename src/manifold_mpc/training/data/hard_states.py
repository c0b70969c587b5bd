"""The initial states from which earlier networks did badly, with what the MPC achieves there."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.training.data.tuning import CURRICULUM
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison


@dataclass(frozen=True)
class HardStates:
    """One row for each initial state. Its results are NaN if the MPC was not run from there."""

    points: np.ndarray
    mpc_cost: np.ndarray
    normalizer: np.ndarray
    """The denominator of the cost ratio."""
    mpc_violations: np.ndarray
    """(points, constraints), as shares of each constraint's size."""

    @classmethod
    def not_compared(cls, model: Model, points: np.ndarray) -> "HardStates":
        """Takes initial states from which the MPC was not run."""
        unknown = np.full(len(points), np.nan)
        return cls(points, unknown, unknown, np.full((len(points), len(model.rows)), np.nan))

    @classmethod
    def compared(
        cls, baseline: MPCBaseline, comparison: Comparison, indices: np.ndarray, steps: int
    ) -> "HardStates":
        """Takes those of `indices` that were compared, with the MPC's cost over `steps` steps."""
        rows = np.flatnonzero(np.isin(comparison.indices, indices))
        runs = [baseline[index] for index in comparison.indices[rows].tolist()]
        costs = [run.cost + (steps - baseline.steps) * run.average_cost[0] for run in runs]
        violations = [run.violations for run in runs]
        return cls(
            points=baseline.test_set.points[comparison.indices[rows]],
            mpc_cost=np.array(costs, float),
            normalizer=np.maximum(comparison.normalizer[rows], baseline.cost_scale.min_normalizer),
            mpc_violations=np.reshape(violations, (len(runs), len(baseline.model.rows))),
        )

    @classmethod
    def joined(cls, parts: Sequence["HardStates"]) -> "HardStates":
        """Returns each initial state of the parts once, as the first that has it gives it."""
        arrays = [np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)]
        _, first = np.unique(arrays[0], axis=0, return_index=True)
        return cls(*[array[np.sort(first)] for array in arrays])


def neighbours(
    model: Model,
    points: np.ndarray,
    sizes: np.ndarray,
    others: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Moves each point at random, by about its `sizes` of each range.

    With `starts`, it moves along the difference of two of the `others`, which are initial states.
    """
    if model.reachable:
        one, other = rng.choice(others, (2, len(points)))
        return points + CURRICULUM.reachable_stretch * sizes * (one - other)
    low, high = model.box
    moved = points + sizes * (high - low) * rng.standard_normal(points.shape)
    return np.clip(moved, np.minimum(low, points), np.maximum(high, points))
