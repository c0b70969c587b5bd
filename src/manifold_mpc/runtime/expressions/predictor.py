"""The layer that predicts a nonlinear plant's state across its dead time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from manifold_mpc.runtime.expressions.tape import Tape


@dataclass(frozen=True)
class Predictor:
    """Advances the states in x* by some samples, and appends the values that are `kept`.

    The first four fields are a `Tape` from the states and a row of `arguments` to the next states.
    """

    operations: np.ndarray
    constants: np.ndarray
    used: np.ndarray
    weights: np.ndarray
    states: np.ndarray
    """Where the states are in x*."""
    arguments: np.ndarray
    """For each sample, where in x* the past inputs and the signals are that act during it."""
    kept: np.ndarray

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.operations, self.constants, self.used, self.weights)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        rows = np.atleast_2d(x)
        state = rows[:, self.states]
        for columns in self.arguments:
            state = self.tape(state, rows[:, columns])
        result = np.hstack([state, rows[:, self.kept]]).astype(x.dtype)
        return result if x.ndim > 1 else result[0]
