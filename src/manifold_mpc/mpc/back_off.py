"""The MPC with other constraint back-offs than those of its config."""

import numpy as np

from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import Key
from manifold_mpc.model.constraints import sizes
from manifold_mpc.model.formulation import widths
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.stored import Stored

_LARGEST_SHARE = 0.9  # of a constraint's range, or of the way to the middle between two limits


class BackOffs(Stored):
    """The back-offs that a system's MPC and controllers keep."""

    values: list[float]
    """One for each row of the model, in the constraint's own units."""
    cost_ratio: float | None = None
    """The closed-loop cost of the MPC with them, relative to the MPC without."""

    def applied_to(self, problem: Problem) -> Problem:
        """Returns the problem with these back-offs."""
        if not any(self.values):
            return problem
        return with_back_offs(Model(problem), np.array(self.values))


def with_back_offs(model: Model, back_offs: np.ndarray) -> Problem:
    """Returns the model's problem with these back-offs, one for each row of the model."""
    by_key: dict[Key, list[float]] = {}
    for row, value in zip(model.rows, back_offs.tolist(), strict=True):
        by_key.setdefault(row.key, []).append(value)
    changed = {key: each if len(set(each)) > 1 else each[0] for key, each in by_key.items()}
    return model.problem.with_back_offs(changed)


def largest_back_offs(mpc: MPC) -> np.ndarray:
    """Returns the largest back-off of each row that is worth trying."""
    ranges = np.maximum(sizes(mpc.model, mpc.scaling), 2 * mpc.scaling.rows)
    return _LARGEST_SHARE * np.minimum(ranges, widths(mpc.model, mpc.model.rows) / 2)
