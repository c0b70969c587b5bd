"""What goes into a solve, and what comes out."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Guess:
    """The scaled unknowns and their multipliers. A `warm` guess is trusted to be close."""

    w: np.ndarray
    warm: bool = False
    lam_w: np.ndarray | float = 0.0
    lam_g: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Outcome:
    """One solver's attempt, in the scaled unknowns. `optimum` is set if the status is `solved`."""

    status: str
    iterations: int = 0
    seconds: float = 0.0
    cost: float = np.nan
    optimum: Guess | None = None


class Optima(NamedTuple):
    """Solutions with one row a point. The cost is NaN where a point needs a solve of its own."""

    policies: np.ndarray
    states: np.ndarray
    costs: np.ndarray
    iterations: np.ndarray
    w: np.ndarray


@dataclass(frozen=True)
class Solution:
    """The result of `MPC.solve` at one point, in the plant's own units."""

    status: str
    """`solved`, `infeasible`, or why the solver gave up."""
    policy: np.ndarray
    """(N, n_u); NaN unless solved."""
    states: np.ndarray
    """(N + 1, n_x), as predicted."""
    cost: float = np.nan
    iterations: int = 0
    seconds: float = 0.0
    guess: Guess | None = field(default=None, repr=False)
    has_worse_optimum: bool = False
    """Another guess led to a worse local optimum."""
    first_guess_lost: bool = False
    """The first guess failed, or led to a worse local optimum."""
    proven: bool = False
    """The solver has proven that no policy costs less."""

    @property
    def solved(self) -> bool:
        return self.status == "solved"

    @property
    def contested(self) -> bool:
        """Another name for `has_worse_optimum`, which users' programs may read."""
        return self.has_worse_optimum

    @property
    def upset(self) -> bool:
        """Another name for `first_guess_lost`, which users' programs may read."""
        return self.first_guess_lost
