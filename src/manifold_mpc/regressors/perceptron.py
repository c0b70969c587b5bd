"""A small dense network in torch, laid out for speed.

At these sizes a torch call costs more than its arithmetic. So the backward pass is written out
instead of traced, and layers of like shape share one padded tensor, with the bias as a last row,
which an optimizer updates in a few calls.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch

from manifold_mpc.runtime.layers import Affine, Layer, Relu, Softsign

torch.set_num_threads(1)  # more threads are slower here, and would change the rounding


def tensor(values: np.ndarray) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)


class Perceptron:
    """`bottleneck` is the index of a hidden layer that has no activation."""

    def __init__(
        self,
        sizes: Sequence[int],
        activation: Relu | Softsign,
        rng: torch.Generator,
        bottleneck: int | None = None,
    ) -> None:
        self._activation, self._bottleneck = activation, bottleneck
        self._relu = isinstance(activation, Relu)
        shapes = list(pairwise(sizes))
        self._linear = {bottleneck, len(shapes) - 1}
        groups: dict[tuple[int, int], list[int]] = {}
        for index, (n_in, n_out) in enumerate(shapes):
            groups.setdefault((n_in // 50, n_out // 50), []).append(index)
        self.blocks: list[torch.Tensor] = []
        self.gradients: list[torch.Tensor] = []
        self.masks: list[torch.Tensor] = []
        views = {}
        for members in groups.values():
            rows, columns = np.max([shapes[index] for index in members], axis=0).tolist()
            for store in (self.blocks, self.gradients, self.masks):
                store.append(torch.zeros(len(members), rows + 1, columns))
            for slot, index in enumerate(members):
                n_in, n_out = shapes[index]
                self.masks[-1][slot, : n_in + 1, :n_out] = 1
                views[index] = [
                    store[-1][slot, part, :n_out]
                    for store in (self.blocks, self.gradients)
                    for part in (slice(n_in), n_in)
                ]
        # For each layer: weight, bias, and their gradients.
        self.layers = [views[index] for index in range(len(shapes))]
        for weight, bias, _, _ in self.layers:
            size = len(weight) ** -0.5
            gain = 6**0.5 if self._relu else 1.0  # He's scale keeps a deep ReLU network alive
            weight.uniform_(-gain * size, gain * size, generator=rng)
            bias.uniform_(-size / gain**2, size / gain**2, generator=rng)
        self._transposed = [weight.T for weight, *_ in self.layers]
        self._tape: list[tuple[torch.Tensor, torch.Tensor]] = []

    def __call__(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The output, and the bottleneck's values."""
        latent, self._tape = x, []
        for index, (weight, bias, _, _) in enumerate(self.layers):
            y = kept = torch.addmm(bias, x, weight)
            if index == self._bottleneck:
                latent = y
            elif index not in self._linear and self._relu:
                y.relu_()
            elif index not in self._linear:
                kept = y.abs().add_(1)
                y.div_(kept)
            self._tape.append((x, kept))
            x = y
        return x, latent

    def backward(self, slope: torch.Tensor, latent_slope: torch.Tensor | None = None) -> None:
        """Sets `gradients`, from the loss's gradients at the results of the last call."""
        for index in reversed(range(len(self.layers))):
            (x, kept), (_, _, weight_gradient, bias_gradient) = (
                self._tape[index],
                self.layers[index],
            )
            if index == self._bottleneck and latent_slope is not None:
                slope.add_(latent_slope)
            elif index not in self._linear and self._relu:
                slope.mul_(kept.sign())
            elif index not in self._linear:
                slope.div_(kept.square())
            torch.mm(x.T, slope, out=weight_gradient)
            torch.sum(slope, 0, out=bias_gradient)
            if index:
                slope = slope.mm(self._transposed[index])

    def export(self) -> list[Layer]:
        layers: list[Layer] = []
        for index, (weight, bias, _, _) in enumerate(self.layers):
            layers.append(Affine(weight.double().numpy(), bias.double().numpy()))
            if index not in self._linear:
                layers.append(self._activation)
        return layers
