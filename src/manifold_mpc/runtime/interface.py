"""What a controller takes and returns: its variables, its limits and its sampled region."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np


def wrapped(x: np.ndarray, turns: np.ndarray | None) -> np.ndarray:
    """With each periodic variable brought into its turn."""
    if turns is None:
        return x
    start, period = turns
    return x - period * np.floor((x - start) / np.where(period > 0, period, np.inf))


@dataclass(frozen=True)
class Interface:
    variables: list[str]
    """x*: the parametrization's variables, the references, then any past moves."""
    inputs: list[str]
    horizon: int
    low: np.ndarray
    high: np.ndarray
    max_step: np.ndarray
    previous_input: bool
    region: np.ndarray
    """(2, n_x*): the lowest and highest sampled value of each variable."""
    history: dict[str, Any] | None = None
    """For x* made of recent measurements: `measure`, `depth`, and the inputs' `rest` value."""
    turns: np.ndarray | None = None
    """(2, n_x*): where each variable's turn starts, and its period; zero if it has none."""
    signals: int = 0
    """How many references and parameters there are, with their previews."""
    past: list[list[int]] | None = None
    """The input and the lag of each past move. Default: the previous inputs, if they are in x*."""

    @property
    def past_inputs(self) -> list[list[int]]:
        return self.past or [[i, 1] for i in range(len(self.inputs) * self.previous_input)]

    @property
    def depth(self) -> int:
        return max((lag for _, lag in self.past_inputs), default=1)

    @property
    def n_observed(self) -> int:
        """How many variables come before the references."""
        return len(self.variables) - self.signals - len(self.past_inputs)

    @property
    def n_current(self) -> int:
        """How many of those are of the present sample, and not of a history."""
        return len(self.history["measure"]) if self.history else self.n_observed

    @property
    def initial_input(self) -> np.ndarray:
        """What the inputs are taken to have been before a run."""
        return np.clip(0.0, self.low, self.high)

    def limit(self, x: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """Clips moves (..., steps, n_u) in turn. If the two limits conflict, the bounds win."""
        if not np.isfinite(self.max_step).any():
            return np.clip(policy, self.low, self.high)
        policy = policy.copy()
        last = x[..., -len(self.inputs) :] if self.previous_input else None
        for step in range(policy.shape[-2]):
            move = policy[..., step, :]
            if last is not None:
                move = np.minimum(np.maximum(move, last - self.max_step), last + self.max_step)
            last = policy[..., step, :] = np.minimum(np.maximum(move, self.low), self.high)
        return policy

    @property
    def clipping_box(self) -> np.ndarray:
        """x is clipped to this box, ten widths around the region, so that no layer overflows."""
        return self.region + 10 * np.outer([-1, 1], self.region[1] - self.region[0])

    def saturated(self, moves: np.ndarray) -> np.ndarray:
        """-1 where a move is on its lower bound, 1 on its upper bound, and 0 between them."""
        rows = moves.reshape(-1, len(self.inputs))
        if not len(rows):
            return np.zeros(moves.shape, int)
        # Nearness is judged by the moves' own spread: a bound may be open, or huge to mean that.
        size = np.maximum(np.ptp(rows, axis=0), 1e-3 * np.abs(rows).max(axis=0))
        tolerance = 1e-3 * np.minimum(self.high - self.low, size)
        return (moves >= self.high - tolerance).astype(int) - (moves <= self.low + tolerance)

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return {name: value for name, value in values.items() if name not in arrays}, arrays

    @classmethod
    def unpack(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Interface":
        values: dict[str, Any] = {**meta, **arrays}
        return cls(**{f.name: values[f.name] for f in fields(cls) if f.name in values})
