"""The operations that every fitted map is made of. A map is a list of layers, applied in turn.

Layers take one row or a batch of rows. Their class and field names are part of the file format.
"""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from manifold_mpc.runtime.expressions.predictor import Predictor


@dataclass(frozen=True)
class Affine:
    """x @ weight + bias."""

    weight: np.ndarray
    """(inputs, outputs)."""
    bias: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x.dot(self.weight) + self.bias

    def then(self, other: "Affine") -> "Affine":
        """Returns the one affine layer that applies this one and then the other."""
        return Affine(self.weight @ other.weight, other(self.bias))


@dataclass(frozen=True)
class Relu:
    """max(x, 0), for each value."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0.0)


@dataclass(frozen=True)
class Softsign:
    """x / (1 + |x|), for each value."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x / (1.0 + np.abs(x))


@dataclass(frozen=True)
class Squash:
    """asinh of the first `count` values; the rest pass through."""

    count: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[..., : self.count] = np.arcsinh(x[..., : self.count])
        return x


@dataclass(frozen=True)
class Circle:
    """Each of these values becomes its sine, and its cosine is appended."""

    columns: np.ndarray
    frequencies: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        angles = x[..., self.columns] * self.frequencies
        x = np.concatenate([x, np.cos(angles)], axis=-1)
        x[..., self.columns] = np.sin(angles)
        return x


@dataclass(frozen=True)
class Gate:
    """Passes on the outputs of the head that has the highest score, or of the first in a tie.

    It takes each head's score, then each head's first output, then each head's second, and so on.
    """

    heads: int
    margin: float = 0.0
    """In a loop, the lead in score that a head needs in order to come back after it was left."""

    def __call__(self, x: np.ndarray, memory: np.ndarray | None = None) -> np.ndarray:
        values = x.reshape(*x.shape[:-1], x.shape[-1] // self.heads, self.heads)
        scores = values[..., 0, :]
        chosen = scores.argmax(axis=-1) if memory is None else self.choose(scores, memory)
        return np.take_along_axis(values[..., 1:, :], chosen[..., None, None], axis=-1)[..., 0]

    def choose(self, scores: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Returns the head that a loop uses at this sample, and updates its `memory`.

        For each head that holds 1 if it is in use, -1 if it was left, and otherwise 0. A head that
        was left is forgotten once it trails by two margins. At one margin, the same noise could
        make the gate forget a head and then choose it.
        """
        chosen = (scores - self.margin * (memory < 0)).argmax(axis=-1, keepdims=True)
        is_near = scores >= np.take_along_axis(scores, chosen, axis=-1) - 2 * self.margin
        memory[...] = np.where(np.arange(self.heads) == chosen, 1, -np.abs(memory) * is_near)
        return chosen[..., 0]


@dataclass(frozen=True)
class Monomials:
    """Products of the values, which are the terms of a polynomial."""

    factors: np.ndarray
    """(terms, degree): which values each term multiplies. Index 0 is a one, i is x[i - 1]."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        padded = np.concatenate([np.ones((*x.shape[:-1], 1), x.dtype), x], axis=-1)
        terms = padded[..., self.factors[:, 0]]
        for column in self.factors.T[1:]:
            terms *= padded[..., column]
        return terms


def squared_distances(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Returns the squared distance of each row of x from each centre."""
    squared = x.dot(-2 * centres.T)
    squared += np.einsum("ij,ij->i", centres, centres)
    squared += np.sum(x * x, axis=-1, keepdims=True)
    return np.maximum(squared, 0.0, out=squared)


def matern(squared: np.ndarray) -> np.ndarray:
    """Evaluates the Matern 3/2 kernel at squared distances."""
    r = np.sqrt(3 * squared)
    decay = np.exp(-r)
    r += 1
    r *= decay
    return r


@dataclass(frozen=True)
class Matern:
    """For each output, a sum of Matern 3/2 kernels with that output's length scales."""

    centres: np.ndarray
    weights: np.ndarray
    """(centres, outputs)."""
    lengths: np.ndarray
    """(outputs, inputs)."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        outputs = np.empty((*x.shape[:-1], len(self.lengths)))
        for lengths, columns, centres in self._kernels:
            scaled, ones = x / lengths, np.ones((*x.shape[:-1], 1))
            squares = np.sum(scaled * scaled, axis=-1, keepdims=True)
            squared = np.concatenate([scaled, squares, ones], axis=-1).dot(centres)
            outputs[..., columns] = matern(np.abs(squared, out=squared)) @ self.weights[:, columns]
        return outputs

    @cached_property
    def _kernels(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each set of length scales, its outputs, and centres c as columns [-2 c, 1, |c|^2]."""
        kernels = []
        for lengths in np.unique(self.lengths, axis=0):
            c = self.centres / lengths
            columns = np.flatnonzero((self.lengths == lengths).all(axis=1))
            kernels.append(
                (lengths, columns, np.vstack([-2 * c.T, np.ones(len(c)), (c * c).sum(1)]))
            )
        return kernels


@dataclass(frozen=True)
class Gaussian:
    """A sum of kernels exp(-distance^2)."""

    centres: np.ndarray
    weights: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-squared_distances(x, self.centres)).dot(self.weights)


@dataclass(frozen=True)
class Pyramid:
    """A sum over levels l of averages weighted by exp(-4^l distance^2)."""

    centres: np.ndarray
    weights: np.ndarray
    """(levels, centres, outputs)."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        squared = squared_distances(x, self.centres)
        kernel = np.exp(squared.min(axis=-1, keepdims=True) - squared)
        total: Any = 0.0
        for weights in self.weights:
            total += kernel.dot(weights) / kernel.sum(axis=-1, keepdims=True)
            kernel = sharpen(kernel)
        return total


def sharpen(kernel: np.ndarray) -> np.ndarray:
    """Halves a Gaussian kernel's width. Tiny values become zero, as denormals are slow."""
    kernel[kernel < 1e-30] = 0.0
    kernel *= kernel
    kernel *= kernel
    return kernel


Layer = (
    Affine
    | Relu
    | Softsign
    | Squash
    | Circle
    | Gate
    | Monomials
    | Matern
    | Gaussian
    | Pyramid
    | Predictor
)
_KINDS = {kind.__name__: kind for kind in Layer.__args__}


def gate_of(layers: Sequence[Layer]) -> Gate | None:
    """Returns the map's gate, if it has one."""
    return next((layer for layer in layers if isinstance(layer, Gate)), None)


def remembered_heads(layers: Sequence[Layer]) -> int:
    """Returns the length of the gate's memory in a loop, which is zero without a margin."""
    gate = gate_of(layers)
    return gate.heads if gate and gate.margin else 0


def apply(layers: Sequence[Layer], x: np.ndarray, memory: np.ndarray | None = None) -> np.ndarray:
    """Evaluates layers in turn. A batch goes in chunks, so that kernel values stay in the cache.

    `memory` is that of the gate in a loop, with a row for each row of x.
    """
    if x.ndim == 2 and len(x) > 16 and memory is None:
        widest = max((len(getattr(layer, "centres", ())) for layer in layers), default=0)
        size = max(16, 2**15 // max(widest, 128))
        if len(x) > size:
            return np.vstack([apply(layers, x[i : i + size]) for i in range(0, len(x), size)])
    for layer in layers:
        x = layer(x, memory) if isinstance(layer, Gate) else layer(x)
    return x


def fold(layers: Sequence[Layer], through_bottlenecks: bool = False) -> list[Layer]:
    """Joins neighbouring affine layers, where that saves multiplications or is asked for."""
    folded: list[Layer] = []
    for layer in layers:
        last = folded[-1] if folded else None
        if isinstance(layer, Affine) and isinstance(last, Affine):
            joined = last.then(layer)
            if through_bottlenecks or joined.weight.size <= last.weight.size + layer.weight.size:
                folded[-1] = joined
                continue
        folded.append(layer)
    return folded


def first_outputs(layers: Sequence[Layer], count: int) -> list[Layer]:
    """Returns the same map with only its first `count` outputs.

    It must end in an affine layer, or in a gate that follows one.
    """
    *body, last = layers
    if isinstance(last, Gate):
        return [*first_outputs(body, (1 + count) * last.heads), last]
    if not isinstance(last, Affine):
        raise TypeError("the last layer is not affine")
    weight, bias = last.weight[:, :count].copy(), last.bias[:count].copy()
    if body and isinstance(body[-1], Gate):
        used = 1 + np.flatnonzero(weight.any(axis=1)).max(initial=0)
        return [*first_outputs(body, int(used)), Affine(weight[:used], bias)]
    if body and isinstance(kernel := body[-1], Matern | Gaussian | Pyramid):
        used = weight.any(axis=1)
        body[-1], weight = replace(kernel, weights=kernel.weights[..., used]), weight[used]
        if isinstance(kernel, Matern):
            body[-1] = Matern(kernel.centres, kernel.weights[:, used], kernel.lengths[used])
    return _without_unused_units([*body, Affine(weight, bias)])


def _without_unused_units(layers: list[Layer]) -> list[Layer]:
    """Removes the softsign units that no later layer reads."""
    for i in reversed(range(2, len(layers))):
        match layers[i - 2 : i + 1]:
            case [Affine() as before, Softsign(), Affine() as after] if after.weight.any():
                used = np.flatnonzero(after.weight.any(axis=1))
                layers[i - 2] = Affine(before.weight.take(used, axis=1), before.bias[used])
                layers[i] = Affine(after.weight[used], after.bias)
    return layers


def pack(layers: Sequence[Layer]) -> tuple[list[str], dict[str, np.ndarray]]:
    """Returns the class names of the layers and their arrays, for saving."""
    arrays = {
        f"layer{index}_{field.name}": np.asarray(getattr(layer, field.name))
        for index, layer in enumerate(layers)
        for field in fields(layer)
    }
    return [type(layer).__name__ for layer in layers], arrays


def unpack(kinds: Sequence[str], arrays: dict[str, np.ndarray]) -> list[Layer]:
    """Rebuilds layers from what `pack` returned."""
    layers = []
    for index, kind in enumerate(kinds):
        keys = {f"layer{index}_{field.name}": field.default for field in fields(_KINDS[kind])}
        values = [arrays[key] for key in keys if key in arrays or keys[key] is MISSING]
        layers.append(_KINDS[kind](*[value if value.ndim else value.item() for value in values]))
    return layers
