"""Optimizers over a `Perceptron`'s padded blocks. Each step also clears the gradients.

torch.optim has no SOAP, and importing it loads a compiler stack that takes seconds in every job.
"""

from typing import Any

import torch

from manifold_mpc.regressors.perceptron import Perceptron


class Adam:
    """Kingma and Ba's, with their defaults."""

    def __init__(self, network: Perceptron) -> None:
        self._state: list[Any] = [
            (block, torch.zeros_like(block), torch.zeros_like(block)) for block in network.blocks
        ]
        self._count = 0

    def step(self, rate: float) -> None:
        self._count += 1
        for block, mean, square in self._state:
            mean.lerp_(block.grad, 0.1)
            square.lerp_(block.grad * block.grad, 0.001)
            if self._count % 100 == 0:  # a dead unit's averages would decay into slow denormals
                mean[mean.abs() < 1e-25] = 0
            size = (square / (1 - 0.999**self._count)).sqrt_().add_(1e-8)
            block.addcdiv_(mean, size, value=-rate / (1 - 0.9**self._count))
            block.grad.zero_()


class Soap:
    """Adam in the eigenbasis of each layer's gradient covariances (Vyas et al., 2024).

    It follows the narrow valleys that a steep control law makes far better than Adam does.
    """

    MOMENTUM, MEMORY, REFRESH, DECAY = 0.95, 0.99, 20, 0.005

    def __init__(self, network: Perceptron) -> None:
        self._network, self._count = network, 0
        self._state: list[dict[str, torch.Tensor]] = []
        for block in network.blocks:
            layers, rows, columns = block.shape
            self._state.append(
                {
                    "mean": torch.zeros_like(block),
                    "square": torch.zeros_like(block),
                    "rows": torch.zeros(layers, rows, rows),
                    "columns": torch.zeros(layers, columns, columns),
                }
            )

    def step(self, rate: float) -> None:
        self._count += 1
        count, network = self._count, self._network
        for block, mask, state in zip(network.blocks, network.masks, self._state, strict=True):
            gradient: Any = block.grad
            state["mean"].lerp_(gradient, 1 - self.MOMENTUM)
            state["rows"].baddbmm_(gradient, gradient.mT, beta=self.MEMORY)
            state["columns"].baddbmm_(gradient.mT, gradient, beta=self.MEMORY)
            if count < 10 or count % self.REFRESH == 1:
                for basis, side in (("left", "rows"), ("right", "columns")):
                    covariance = state[side].double().nan_to_num(0, 0, 0)
                    state[basis] = torch.linalg.eigh(covariance)[1].float()
            left, right = state["left"], state["right"]
            state["square"].lerp_((left.mT @ gradient @ right).square_(), 1 - self.MEMORY)
            size = (state["square"] / (1 - self.MEMORY**count)).sqrt_().add_(1e-8)
            update = left @ (left.mT @ state["mean"] @ right).div_(size) @ right.mT
            block.mul_(1 - rate * self.DECAY)
            block.addcmul_(update, mask, value=-rate / (1 - self.MOMENTUM**count))
            gradient.zero_()
