"""A small dense network in torch, laid out for speed.

At these sizes a torch call costs more than its arithmetic. So layers of like shape share one
padded tensor, with the bias as a last row, and an optimizer updates them all in a few calls.
"""

import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch

from manifold_mpc.runtime.layers import Affine, Layer, Relu, Softsign

_ACTIVATIONS: dict[type, Callable[[torch.Tensor], torch.Tensor]] = {
    Relu: torch.relu,
    Softsign: torch.nn.functional.softsign,
}

torch.set_num_threads(1)  # more threads are slower here, and would change the rounding
warnings.filterwarnings("ignore", "grad and param do not obey the gradient layout contract")


def tensor(values: np.ndarray) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)


class Perceptron:
    """`bottleneck` is the index of a hidden layer that has no activation."""

    def __init__(
        self,
        sizes: Sequence[int],
        activation: Relu | Softsign,
        gain: float,
        rng: torch.Generator,
        bottleneck: int | None = None,
    ) -> None:
        self._activation, self._bottleneck = activation, bottleneck
        shapes = list(pairwise(sizes))
        groups: dict[tuple[int, int], list[int]] = {}
        for index, (n_in, n_out) in enumerate(shapes):
            groups.setdefault((n_in // 50, n_out // 50), []).append(index)
        self.blocks: list[torch.Tensor] = []
        self.masks: list[torch.Tensor] = []
        layers = {}
        for members in groups.values():
            rows, columns = np.max([shapes[index] for index in members], axis=0).tolist()
            block, gradient, mask = (torch.zeros(len(members), rows + 1, columns) for _ in range(3))
            for slot, index in enumerate(members):
                n_in, n_out = shapes[index]
                mask[slot, : n_in + 1, :n_out] = 1
                parts = []
                for own, size in ((slice(n_in), gain), (n_in, min(gain, 1 / gain**2))):
                    part = block[slot, own, :n_out]
                    part.uniform_(-size / n_in**0.5, size / n_in**0.5, generator=rng)
                    parts.append(part.detach().requires_grad_())
                    parts[-1].grad = gradient[slot, own, :n_out]
                layers[index] = parts
            block.grad = gradient
            self.blocks.append(block)
            self.masks.append(mask)
        self._layers = [layers[index] for index in range(len(shapes))]

    def __call__(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The output, and the bottleneck's values."""
        activate, latent = _ACTIVATIONS[type(self._activation)], x
        for index, (weight, bias) in enumerate(self._layers):
            x = torch.addmm(bias, x, weight)
            if index == self._bottleneck:
                latent = x
            elif index < len(self._layers) - 1:
                x = activate(x)
        return x, latent

    def export(self) -> list[Layer]:
        layers: list[Layer] = []
        for index, parts in enumerate(self._layers):
            layers.append(Affine(*[part.detach().double().numpy() for part in parts]))
            if index not in (self._bottleneck, len(self._layers) - 1):
                layers.append(self._activation)
        return layers
