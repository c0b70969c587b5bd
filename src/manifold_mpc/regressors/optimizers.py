"""Optimizers over a `Perceptron`'s padded blocks.

torch.optim has no SOAP, and importing it loads a compiler stack that takes seconds in every job.
"""

import torch

from manifold_mpc.regressors.perceptron import Perceptron


class Adam:
    """Kingma and Ba's, with their defaults."""

    def __init__(self, network: Perceptron) -> None:
        self._state = [
            (block, gradient, torch.zeros_like(block), torch.zeros_like(block))
            for block, gradient in zip(network.blocks, network.gradients, strict=True)
        ]
        self._count = 0

    def step(self, rate: float) -> None:
        self._count += 1
        correction = (1 - 0.999**self._count) ** 0.5
        for block, gradient, mean, square in self._state:
            mean.lerp_(gradient, 0.1)
            square.lerp_(gradient.square().add_(1e-30), 0.001)  # the root of zero is slow
            if self._count % 100 == 0:  # so are the denormals that a dead unit's mean decays into
                mean[mean.abs() < 1e-25] = 0
            size = square.sqrt().add_(1e-8 * correction)
            block.addcdiv_(mean, size, value=-rate * correction / (1 - 0.9**self._count))


class Soap:
    """Adam in the eigenbasis of each layer's gradient covariances (Vyas et al., 2024).

    It follows the narrow valleys that a steep control law makes far better than Adam does.
    """

    MOMENTUM, MEMORY, REFRESH, DECAY = 0.95, 0.99, 25, 0.005

    def __init__(self, network: Perceptron) -> None:
        self._blocks = list(zip(network.blocks, network.gradients, network.masks, strict=True))
        self._count = 0
        self._state: list[dict[str, torch.Tensor]] = []
        for block in network.blocks:
            layers, rows, columns = block.shape
            moments = {"mean": torch.zeros_like(block), "square": torch.zeros_like(block)}
            sides = {
                "rows": torch.zeros(layers, rows, rows),
                "columns": torch.zeros(layers, columns, columns),
            }
            self._state.append(moments | sides)

    def step(self, rate: float) -> None:
        self._count += 1
        count = self._count
        for (block, gradient, mask), state in zip(self._blocks, self._state, strict=True):
            state["mean"].lerp_(gradient, 1 - self.MOMENTUM)
            state["rows"].baddbmm_(gradient, gradient.mT, beta=self.MEMORY)
            state["columns"].baddbmm_(gradient.mT, gradient, beta=self.MEMORY)
            if count < 10 or count % self.REFRESH == 1:
                for basis, side in (("left", "rows"), ("right", "columns")):
                    covariance = state[side].double().nan_to_num(0, 0, 0)
                    state[basis] = torch.linalg.eigh(covariance)[1].float().contiguous()
            left, right = state["left"], state["right"]
            rotated = left.mT.bmm(gradient).bmm(right)
            state["square"].lerp_(rotated.square_().add_(1e-30), 1 - self.MEMORY)
            size = (state["square"] / (1 - self.MEMORY**count)).sqrt_().add_(1e-8)
            update = left.bmm(left.mT.bmm(state["mean"]).bmm(right).div_(size)).bmm(right.mT)
            block.mul_(1 - rate * self.DECAY)
            block.addcmul_(update, mask, value=-rate / (1 - self.MOMENTUM**count))
