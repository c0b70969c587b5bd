"""The multilayer perceptron, with one head or with several."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from manifold_mpc.nn.network import Dense, Network
from manifold_mpc.runtime.layers import Affine, Gate, Layer, Relu, Softsign

Activation = Callable[[Tensor], Tensor]
_ONE = torch.ones(())


def _softsign(x: Tensor) -> Tensor:
    """Returns x / (1 + |x|), in fewer allocations than torch's own softsign."""
    return x / x.abs().add_(_ONE)


ACTIVATIONS: dict[type, Activation] = {Relu: torch.relu, Softsign: _softsign}


class Perceptron(Network):
    """Affine layers and activations in turn. It starts with the weights of these runtime layers.

    A hidden layer that no activation follows is its bottleneck.
    """

    def __init__(self, layers: Sequence[Layer]) -> None:
        super().__init__()
        self._template = list(layers)
        self._steps: list[Activation] = []
        for layer in layers:
            if not isinstance(layer, Affine) and type(layer) not in ACTIVATIONS:
                raise TypeError(f"a perceptron cannot train a {type(layer).__name__} layer")
            self._steps.append(
                Dense(layer) if isinstance(layer, Affine) else ACTIVATIONS[type(layer)]
            )
        self.activations = [
            None if isinstance(following, Affine) else following
            for layer, following in zip(layers, [*layers[1:], None], strict=True)
            if isinstance(layer, Affine)
        ]
        """The activation that follows each affine layer, if any does."""
        self.dense = torch.nn.ModuleList(step for step in self._steps if isinstance(step, Dense))

    def forward(self, x: Tensor) -> Tensor:
        return _through(self._steps, x)

    def export(self) -> list[Layer]:
        pairs = zip(self._steps, self._template, strict=True)
        return [step.export() if isinstance(step, Dense) else layer for step, layer in pairs]

    def with_latent(self, x: Tensor) -> tuple[Tensor, Tensor]:
        for k in range(1, len(self._steps)):
            if isinstance(self._steps[k - 1], Dense) and isinstance(self._steps[k], Dense):
                latent = _through(self._steps[:k], x)
                return _through(self._steps[k:], latent), latent
        return super().with_latent(x)


class GatedPerceptron(Network):
    """A perceptron whose last layer holds several heads, of which a hard gate passes one on.

    Each head is continuous, and the whole can jump where the gate changes from one to another.
    """

    def __init__(self, layers: Sequence[Layer]) -> None:
        super().__init__()
        *shared, gate = layers
        assert isinstance(gate, Gate)
        self.perceptron = Perceptron(shared)
        self.n_heads = gate.heads

    def forward(self, x: Tensor) -> Tensor:
        scores, outputs = self.heads(x)
        return outputs[torch.arange(len(x)), :, scores.argmax(dim=1)]

    def heads(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values = self.perceptron(x).unflatten(1, (-1, self.n_heads))
        return values[:, 0], values[:, 1:]

    def export(self) -> list[Layer]:
        return [*self.perceptron.export(), Gate(self.n_heads)]


def _through(steps: Sequence[Activation], x: Tensor) -> Tensor:
    for step in steps:
        x = step(x)
    return x
