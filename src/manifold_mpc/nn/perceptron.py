"""A small dense network and its gradient, laid out for speed.

At these sizes a call costs about as much as its arithmetic, and NumPy's calls are cheaper than a
deep-learning framework's. All weights share one vector, which an optimizer updates in a few calls.
A batch has one column an example, and a last row of ones stands for the bias.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from manifold_mpc.runtime.layers import Affine, Layer, Relu, Softsign

Tape = list[tuple[np.ndarray, np.ndarray]]
_ONE = np.ones((), np.float32)


def columns(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows.T, np.float32)


class Perceptron:
    """`bottleneck` is the index of a hidden layer that has no activation."""

    def __init__(
        self,
        sizes: Sequence[int],
        activation: Relu | Softsign,
        rng: np.random.Generator,
        bottleneck: int | None = None,
    ) -> None:
        self._activation, self.bottleneck = activation, bottleneck
        self._relu = isinstance(activation, Relu)
        self._shapes = [(n_out, n_in + 1) for n_in, n_out in pairwise(sizes)]
        self._linear = {bottleneck, len(self._shapes) - 1}
        count = sum(rows * width for rows, width in self._shapes)
        self.weights, self.gradient = np.zeros((2, count), np.float32)
        self.layers, self.gradients = self.by_layer(self.weights), self.by_layer(self.gradient)
        gain = 6**0.5 if self._relu else 1.0  # He's scale keeps a deep ReLU network alive
        for layer in self.layers:
            layer[:] = rng.uniform(-1, 1, layer.shape) * gain / (layer.shape[1] - 1) ** 0.5
            layer[:, -1] /= gain**3
        self.tape: Tape = []

    def by_layer(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of it, each (outputs, inputs + 1)."""
        parts = np.split(vector, np.cumsum([rows * width for rows, width in self._shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def __call__(self, x: np.ndarray, outputs: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The output, or its first `outputs` values, and the bottleneck's values."""
        latent, self.tape, count = x, [], x.shape[1]
        values = np.empty((len(x) + 1, count), np.float32)
        values[:-1] = x
        for index, layer in enumerate(self.layers[:-1]):
            values[-1] = 1
            given, values = values, np.empty((len(layer) + 1, count), np.float32)
            kept: np.ndarray = layer.dot(given, values[:-1])
            y = kept
            if index == self.bottleneck:
                latent = y
            elif self._relu:
                kept = y > 0
                y *= kept
            else:
                kept = np.abs(y)
                kept += _ONE
                y /= kept
            self.tape.append((given, kept))
        values[-1] = 1
        self.tape.append((values, values))
        return self.layers[-1][:outputs].dot(values), latent

    def backward(self, slope: np.ndarray, latent_slope: np.ndarray | None = None) -> None:
        """Sets `gradient`, from the loss's gradients at the results of the last call."""
        for index in reversed(range(len(self.layers))):
            given, kept = self.tape[index]
            self._through_activation(index, kept, slope, latent_slope)
            slope.dot(given.T, self.gradients[index])
            if index:
                slope = self.layers[index].T.dot(slope)[:-1]

    def accumulate(self, tape: Tape, slope: np.ndarray) -> np.ndarray:
        """Adds to `gradient` for an earlier call, and returns the gradient at its input."""
        for index in reversed(range(len(self.layers))):
            (given, kept), count = tape[index], len(slope)
            self._through_activation(index, kept, slope, None)
            self.gradients[index][:count] += slope.dot(given.T)
            slope = self.layers[index][:count].T.dot(slope)[:-1]
        return slope

    def _through_activation(
        self, index: int, kept: np.ndarray, slope: np.ndarray, latent_slope: np.ndarray | None
    ) -> None:
        if index == self.bottleneck and latent_slope is not None:
            slope += latent_slope
        elif index not in self._linear and self._relu:
            slope *= kept
        elif index not in self._linear:
            slope /= kept * kept

    def adopt(self, layers: Sequence[Layer]) -> None:
        """Takes the weights of a network that is no wider. Further units start without effect."""
        affine = [layer for layer in layers if isinstance(layer, Affine)]
        for own, layer in zip(self.layers, affine, strict=True):
            n_in, n_out = layer.weight.shape
            own[:n_out] = 0
            own[:n_out, :n_in], own[:n_out, -1] = layer.weight.T, layer.bias

    def export(self) -> list[Layer]:
        layers: list[Layer] = []
        for index, own in enumerate(self.layers):
            weight = np.ascontiguousarray(own[:, :-1].T, float)
            layers.append(Affine(weight, own[:, -1].astype(float)))
            if index not in self._linear:
                layers.append(self._activation)
        return layers
