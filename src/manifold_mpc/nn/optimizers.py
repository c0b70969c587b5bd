"""Optimizers over a `Perceptron`'s weights."""

import numpy as np

from manifold_mpc.nn.perceptron import Perceptron


class Adam:
    """Kingma and Ba's, with their defaults."""

    def __init__(self, network: Perceptron) -> None:
        self._network, self._count = network, 0
        self._mean, self._square = np.zeros((2, len(network.weights)), np.float32)

    def step(self, rate: float) -> None:
        self._count += 1
        gradient, mean, square = self._network.gradient, self._mean, self._square
        mean += 0.1 * (gradient - mean)
        square += 0.001 * (gradient * gradient + 1e-30 - square)
        if self._count % 100 == 0:  # a dead unit's mean decays into denormals, which are slow
            mean[np.abs(mean) < 1e-25] = 0
        correction = (1 - 0.999**self._count) ** 0.5
        size = np.sqrt(square) + 1e-8 * correction
        self._network.weights -= rate * correction / (1 - 0.9**self._count) * mean / size


class Soap:
    """Adam in the eigenbasis of each layer's gradient covariances (Vyas et al., 2024).

    It follows the narrow valleys that a steep control law makes far better than Adam does.
    """

    MOMENTUM, MEMORY, REFRESH, DECAY = 0.95, 0.99, 25, 0.005

    def __init__(self, network: Perceptron) -> None:
        self._network, self._count = network, 0
        # Both moments are kept in the eigenbases.
        self._mean, self._square, self._work = np.zeros((3, len(network.weights)), np.float32)
        self._means, self._works = network.by_layer(self._mean), network.by_layer(self._work)
        self._bases = [[np.eye(n, dtype=np.float32) for n in each.shape] for each in network.layers]
        self._covariances = [[np.zeros((n, n)) for n in each.shape] for each in network.layers]
        self._recent = np.zeros((self.REFRESH, len(network.weights)), np.float32)
        self._waiting = 0

    def step(self, rate: float) -> None:
        self._count += 1
        network, count, work = self._network, self._count, self._work
        self._recent[self._waiting] = network.gradient
        self._waiting += 1
        if count < 10 or count % self.REFRESH == 1:
            self._refresh()
        for gradient, (left, right), part in zip(
            network.gradients, self._bases, self._works, strict=True
        ):
            left.T.dot(gradient).dot(right, part)
        self._mean += (1 - self.MOMENTUM) * (work - self._mean)
        self._square += (1 - self.MEMORY) * (work * work + 1e-30 - self._square)
        correction = (1 - self.MEMORY**count) ** 0.5
        np.divide(self._mean, np.sqrt(self._square) + 1e-8 * correction, out=work)
        for (left, right), part in zip(self._bases, self._works, strict=True):
            left.dot(part).dot(right.T, part)
        network.weights *= 1 - rate * self.DECAY
        network.weights -= rate * correction / (1 - self.MOMENTUM**count) * work

    def _refresh(self) -> None:
        """The covariances take in all gradients since the last time, in one product each."""
        recent, first = np.nan_to_num(self._recent[: self._waiting], posinf=0, neginf=0), 0
        for bases, covariances, mean in zip(
            self._bases, self._covariances, self._means, strict=True
        ):
            gradients = recent[:, first : first + mean.size].reshape(-1, *mean.shape)
            plain = bases[0] @ mean @ bases[1].T
            for side, covariance in enumerate(covariances):
                rows = gradients.swapaxes(1 + side, 2).reshape(-1, len(covariance))
                covariance *= self.MEMORY**self._waiting
                covariance += np.nan_to_num(rows.T @ rows, posinf=0, neginf=0)
                bases[side] = np.ascontiguousarray(np.linalg.eigh(covariance)[1], np.float32)
            mean[:], first = bases[0].T @ plain @ bases[1], first + mean.size
        self._waiting = 0
