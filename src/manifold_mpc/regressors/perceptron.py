"""A small dense network in torch, laid out for speed.

At these sizes a torch call costs more than its arithmetic. So the backward pass is written out
instead of traced, and layers of like shape share one padded tensor, with the bias as a last row,
which an optimizer updates in a few calls.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch

from manifold_mpc.runtime.layers import Affine, Layer, Relu, Softsign

torch.set_num_threads(1)  # more threads are slower here, and would change the rounding

Tape = list[tuple[torch.Tensor, torch.Tensor]]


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
        self._activation, self.bottleneck = activation, bottleneck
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
        self.tape: Tape = []

    def __call__(
        self, x: torch.Tensor, outputs: int | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The output, or its first `outputs` values, and the bottleneck's values."""
        latent, self.tape = x, []
        for index, (weight, bias, _, _) in enumerate(self.layers):
            if outputs and index == len(self.layers) - 1:
                weight, bias = weight[:, :outputs], bias[:outputs]
            y = kept = torch.addmm(bias, x, weight)
            if index == self.bottleneck:
                latent = y
            elif index not in self._linear and self._relu:
                y.relu_()
            elif index not in self._linear:
                kept = y.abs().add_(1)
                y.div_(kept)
            self.tape.append((x, kept))
            x = y
        return x, latent

    def backward(self, slope: torch.Tensor, latent_slope: torch.Tensor | None = None) -> None:
        """Sets `gradients`, from the loss's gradients at the results of the last call."""
        for index, x, local in self._slopes(self.tape, slope, latent_slope):
            _, _, weight_gradient, bias_gradient = self.layers[index]
            torch.mm(x.T, local, out=weight_gradient)
            torch.sum(local, 0, out=bias_gradient)

    def accumulate(self, tape: Tape, slope: torch.Tensor) -> torch.Tensor:
        """Adds to `gradients` for an earlier call, and returns the gradient at its input."""
        for index, x, local in self._slopes(tape, slope, None):
            _, _, weight_gradient, bias_gradient = self.layers[index]
            if (count := local.shape[1]) < len(bias_gradient):
                weight_gradient, bias_gradient = weight_gradient[:, :count], bias_gradient[:count]
            weight_gradient.addmm_(x.T, local)
            bias_gradient.add_(local.sum(0))
        return local.mm(self._transposed[0])

    def _slopes(
        self, tape: Tape, slope: torch.Tensor, latent_slope: torch.Tensor | None
    ) -> Iterator[tuple[int, torch.Tensor, torch.Tensor]]:
        """From the last layer back: its index, its input, and the gradient at its affine part."""
        for index in reversed(range(len(self.layers))):
            x, kept = tape[index]
            if index == self.bottleneck and latent_slope is not None:
                slope.add_(latent_slope)
            elif index not in self._linear and self._relu:
                slope.mul_(kept.sign())
            elif index not in self._linear:
                slope.div_(kept.square())
            yield index, x, slope
            if index:
                back = self._transposed[index]
                slope = slope.mm(back if len(back) == slope.shape[1] else back[: slope.shape[1]])

    def adopt(self, layers: Sequence[Layer]) -> None:
        """Takes the weights of a network that is no wider. Further units start without effect."""
        affine = [layer for layer in layers if isinstance(layer, Affine)]
        for (weight, bias, _, _), layer in zip(self.layers, affine, strict=True):
            n_in, n_out = layer.weight.shape
            weight[:, :n_out] = 0
            weight[:n_in, :n_out], bias[:n_out] = tensor(layer.weight), tensor(layer.bias)

    def export(self) -> list[Layer]:
        layers: list[Layer] = []
        for index, (weight, bias, _, _) in enumerate(self.layers):
            layers.append(Affine(weight.double().numpy(), bias.double().numpy()))
            if index not in self._linear:
                layers.append(self._activation)
        return layers
