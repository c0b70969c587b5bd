"""Evaluating a map on one row with as few NumPy calls as possible."""

from collections.abc import Sequence

import numpy as np

from manifold_mpc.runtime.layers import Affine, Layer, Softsign


class OneRow:
    """Evaluates layers on one row. In the last softsign layers, a constant unit adds the biases."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        *front, last = layers
        assert isinstance(last, Affine)
        self._chain: list[tuple[np.ndarray, np.ndarray]] = []
        while front[1:] and isinstance(front[-1], Softsign) and isinstance(front[-2], Affine):
            weight = np.vstack([last.weight, 2 * last.bias])  # the softsign of one is a half
            self._chain.insert(0, (np.ones(len(weight)), weight))
            last = Affine(np.pad(front[-2].weight, [(0, 0), (0, 1)]), np.append(front[-2].bias, 1))
            del front[-2:]
        self._front = [layer.__call__ for layer in front]
        self._weight, self._bias = last.weight, last.bias

    def __call__(self, x: np.ndarray) -> np.ndarray:
        for layer in self._front:
            x = layer(x)
        x = x.dot(self._weight) + self._bias
        for ones, weight in self._chain:
            x = (x / (abs(x) + ones)).dot(weight)
        return x
