"""The shapes and initial weights of multilayer perceptrons, as runtime layers."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from manifold_mpc.runtime.layers import Affine, Gate, Layer, Relu


def random_layers(
    sizes: Sequence[int], activation: Layer, rng: np.random.Generator, bottleneck: int | None = None
) -> list[Layer]:
    """Returns an untrained perceptron. `sizes` go from its inputs to its outputs.

    `bottleneck` is the index of a hidden layer that has no activation.
    """
    gain = 6**0.5 if isinstance(activation, Relu) else 1.0  # He's scale keeps ReLU units alive
    layers: list[Layer] = []
    for index, (n_in, n_out) in enumerate(pairwise(sizes)):
        values = rng.uniform(-1, 1, (n_out, n_in + 1)) * gain / n_in**0.5
        layers.append(Affine(values[:, :-1].T.copy(), values[:, -1] / gain**3))
        if index not in (bottleneck, len(sizes) - 2):
            layers.append(activation)
    return layers


def heads_of(layers: Sequence[Layer]) -> int:
    """Returns the number of heads."""
    return layers[-1].heads if isinstance(layers[-1], Gate) else 1


def sizes_of(layers: Sequence[Layer]) -> list[int]:
    """Returns the number of inputs, the width of each hidden layer, and the number of outputs."""
    shapes = [layer.weight.shape for layer in layers if isinstance(layer, Affine)]
    return [shapes[0][0], *[n_out for _, n_out in shapes]]


def bottleneck_of(layers: Sequence[Layer]) -> int | None:
    """Returns the index of the hidden layer that has no activation, if there is one."""
    followers = [after for layer, after in pairwise(layers) if isinstance(layer, Affine)]
    return next((k for k, after in enumerate(followers) if isinstance(after, Affine)), None)


def widened(layers: Sequence[Layer], width: int, rng: np.random.Generator) -> list[Layer]:
    """Returns the same map with `width` units in each hidden layer but the bottleneck.

    The new units have random inputs, and no effect on the outputs until they are trained.
    """
    sizes, bottleneck = sizes_of(layers), bottleneck_of(layers)
    hidden = [size if k == bottleneck else width for k, size in enumerate(sizes[1:-1])]
    activation = next(layer for layer in layers if not isinstance(layer, Affine))
    wider = random_layers([sizes[0], *hidden, sizes[-1]], activation, rng, bottleneck)
    for old, new in zip(layers, wider, strict=False):  # a gate may follow
        if isinstance(old, Affine) and isinstance(new, Affine):
            n_in, n_out = old.weight.shape
            new.weight[:, :n_out] = 0
            new.weight[:n_in, :n_out] = old.weight
            new.bias[:n_out] = old.bias
    return [*wider, *layers[len(wider) :]]
