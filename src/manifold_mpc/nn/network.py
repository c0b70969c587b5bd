"""The interface that every trainable network has."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from manifold_mpc.runtime.layers import Affine, Layer


def as_tensor(values: np.ndarray) -> Tensor:
    """Copies an array into the single precision in which networks are trained."""
    return torch.from_numpy(np.array(values, np.float32, order="C"))


class Dense(torch.nn.Module):
    """A trainable affine layer, y = x W + b. A network keeps all its parameters in these."""

    def __init__(self, layer: Affine) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(as_tensor(layer.weight))
        self.bias = torch.nn.Parameter(as_tensor(layer.bias))

    def forward(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias, x, self.weight)

    def export(self) -> Affine:
        """Returns the layer as NumPy arrays."""
        weight, bias = (each.detach().numpy().astype(float) for each in (self.weight, self.bias))
        return Affine(weight, bias)


class Network(torch.nn.Module, ABC):
    """A map from a batch of rows to a batch of rows, which can be saved as runtime layers.

    The losses, the optimizers and the steady-state offset correction use only this interface.
    """

    n_heads = 1

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Returns the outputs for each row of `x`."""

    @abstractmethod
    def export(self) -> list[Layer]:
        """Returns the same map as layers that need only NumPy."""

    def with_latent(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the outputs, and the values in the bottleneck of a network that has one."""
        raise TypeError(f"{type(self).__name__} has no bottleneck")

    def heads(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each head's score (rows, heads) and its outputs (rows, outputs, heads).

        `forward` gives the outputs of the head with the highest score.
        """
        outputs = self(x)
        return outputs.new_zeros(len(x), 1), outputs[:, :, None]

    def dense_layers(self) -> list[Dense]:
        """Returns the layers that hold the parameters, in the order of `parameters()`."""
        return [module for module in self.modules() if isinstance(module, Dense)]
