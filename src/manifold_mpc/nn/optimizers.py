"""The SOAP optimizer, and the schedule of its learning rate."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from manifold_mpc.nn.network import Network


@dataclass(frozen=True)
class SoapTuning:
    """The hyperparameters of SOAP."""

    momentum: float = 0.95
    """The decay of the gradient's running mean at each step."""
    memory: float = 0.99
    """The same for its running square and its covariances."""
    refresh_interval: int = 25
    """The steps between two updates of the eigenbases."""
    early_refreshes: int = 10
    """Before this step, the eigenbases are updated at every step."""
    weight_decay: float = 0.005
    """The share by which the weights shrink in a step, per unit of the learning rate."""
    warm_up: float = 0.05
    """The share of the steps over which the learning rate rises to its peak."""


TUNING = SoapTuning()


def schedule(done: float) -> float:
    """Returns the learning rate as a share of its peak: a short warm-up, then a linear decay."""
    return min(done / TUNING.warm_up, (1 - done) / (1 - TUNING.warm_up) + 1e-3)


class Soap:
    """Adam in the eigenbases of each layer's gradient covariances (Vyas et al., 2024).

    It follows the narrow valleys that a steep control law makes far better than Adam does. At these
    sizes a call to torch costs more than its arithmetic, so the parameters become views of one
    vector, and a gradient is one vector too.
    """

    def __init__(self, network: Network) -> None:
        self._parameters = list(network.parameters())
        self._weights = parameters_to_vector(self._parameters).detach()
        vector_to_parameters(self._weights, self._parameters)
        # A layer's bias is the last row of its matrix.
        self._shapes = [(len(each.weight) + 1, len(each.bias)) for each in network.dense_layers()]
        # Both moments are kept in the eigenbases.
        self._mean, self._square, self._work = torch.zeros(3, len(self._weights))
        self._work_matrices = self._matrices(self._work)
        self._bases = [[torch.eye(n) for n in shape] for shape in self._shapes]
        self._transposed = self._bases
        self._covariances = [[torch.zeros(n, n).double() for n in shape] for shape in self._shapes]
        self._recent: list[Tensor] = []
        self._count = 0

    def gradient(self, loss: Tensor) -> Tensor:
        """Returns the gradient of a loss at all the network's parameters, as one vector."""
        return torch.cat([each.ravel() for each in torch.autograd.grad(loss, self._parameters)])

    def step(self, gradient: Tensor, rate: float) -> None:
        """Changes the network's weights by one step against the gradient."""
        self._count += 1
        self._recent.append(gradient)
        if self._count < TUNING.early_refreshes or self._count % TUNING.refresh_interval == 1:
            self._refresh_bases()
        work = self._work.copy_(gradient)
        for matrix, (_, right), (left, _) in self._layers():
            torch.mm(torch.mm(left, matrix), right, out=matrix)
        self._mean.lerp_(work, 1 - TUNING.momentum)
        self._square.mul_(TUNING.memory).addcmul_(work, work, value=1 - TUNING.memory).add_(1e-32)
        correction = (1 - TUNING.memory**self._count) ** 0.5
        torch.div(self._mean, self._square.sqrt().add_(1e-8 * correction), out=work)
        for matrix, (left, _), (_, right) in self._layers():
            torch.mm(torch.mm(left, matrix), right, out=matrix)
        self._weights.mul_(1 - rate * TUNING.weight_decay)
        self._weights.sub_(work, alpha=rate * correction / (1 - TUNING.momentum**self._count))

    def _layers(self) -> "zip[tuple[Tensor, list[Tensor], list[Tensor]]]":
        return zip(self._work_matrices, self._bases, self._transposed, strict=True)

    def _matrices(self, vectors: Tensor) -> list[Tensor]:
        """Splits the last axis into one matrix for each layer, without copying."""
        parts = vectors.split([rows * columns for rows, columns in self._shapes], dim=-1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _refresh_bases(self) -> None:
        """Adds the recent gradients to the covariances, and turns the mean into the new bases."""
        recent = torch.stack(self._recent).nan_to_num_(posinf=0, neginf=0)
        for gradients, mean, bases, covariances in zip(
            self._matrices(recent),
            self._matrices(self._mean),
            self._bases,
            self._covariances,
            strict=True,
        ):
            unrotated = bases[0] @ mean @ bases[1].T
            for side, covariance in enumerate(covariances):
                rows = gradients.transpose(1 + side, 2).reshape(-1, len(covariance))
                covariance *= TUNING.memory ** len(recent)
                covariance += (rows.T @ rows).nan_to_num_(posinf=0, neginf=0)
                bases[side] = torch.linalg.eigh(covariance).eigenvectors.float().contiguous()
            mean.copy_(bases[0].T @ unrotated @ bases[1])
        self._transposed = [[basis.T.contiguous() for basis in bases] for bases in self._bases]
        self._recent.clear()
