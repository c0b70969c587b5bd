"""x* from recent measurements and inputs, for controllers that do not see the state."""

from typing import Any

import numpy as np


def history_names(measure: list[str], inputs: list[str], depth: int) -> list[str]:
    """Returns the names of a history's variables, in the order of x*."""
    lags = range(1, depth + 1)
    earlier = [f"{name}_lag{lag}" for names in (measure, inputs) for lag in lags for name in names]
    return [*measure, *earlier, "history_length"]


def stack(y: np.ndarray, u: np.ndarray, age: np.ndarray, padding: np.ndarray) -> np.ndarray:
    """Joins measurements (m, depth + 1, n_y) and inputs (m, depth, n_u), both newest first.

    `age` counts the earlier samples that exist. Until the history is full, the oldest measurement
    stands in for those missing, and `padding` for the missing inputs.
    """
    count, depth = u.shape[:2]
    age = np.minimum(age, depth)[:, None]
    y = y[np.arange(count)[:, None], np.minimum(np.arange(depth + 1), age)]
    u = np.where((np.arange(depth) < age)[:, :, None], u, padding)
    return np.hstack([y.reshape(count, -1), u.reshape(count, -1), age])


def advance(own: np.ndarray, y: np.ndarray, u: np.ndarray, history: dict[str, Any]) -> np.ndarray:
    """Shifts a history by one sample, in which the control inputs `u` led to the readings `y`."""
    depth, n_y, n_u = history["depth"], y.shape[1], u.shape[1]
    earlier_y, earlier_u = own[:, : depth * n_y], own[:, (depth + 1) * n_y : -1 - n_u]
    return np.hstack([y, earlier_y, u, earlier_u, np.minimum(own[:, -1:] + 1, depth)])


class Window:
    """The recent past of a batch of runs that started together."""

    def __init__(self, history: dict[str, Any]) -> None:
        self._depth = history["depth"]
        self._padding = np.array(history["rest"])
        self._y: list[np.ndarray] = []
        self._u: list[np.ndarray] = []

    def features(self, y: np.ndarray) -> np.ndarray:
        """Returns the history's part of x*, with `y` as the newest measurement."""
        missing = self._depth - len(self._y)
        ys = np.stack([y, *self._y, *[y] * missing], axis=1)
        us = np.stack([*self._u, *[np.tile(self._padding, (len(y), 1))] * missing], axis=1)
        return stack(ys, us, np.full(len(y), len(self._y)), self._padding)

    def record(self, y: np.ndarray, u: np.ndarray) -> None:
        """Stores one sample's measurements and control inputs."""
        self._y = [y.copy(), *self._y][: self._depth]
        self._u = [u.copy(), *self._u][: self._depth]
