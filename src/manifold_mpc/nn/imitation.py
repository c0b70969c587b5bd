"""The imitation loss, and training a network on it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from manifold_mpc.config.controllers import Joint
from manifold_mpc.errors import FitError
from manifold_mpc.nn.network import Network, as_tensor
from manifold_mpc.nn.optimizers import Soap, schedule
from manifold_mpc.progress import progress

_HUBER_WIDTH = 0.025  # of the scaled outputs; larger errors count linearly, as jumps cannot be fit
_CURVE_POINTS = 50


@dataclass(frozen=True)
class Examples:
    """What a network should return for each row of `features`."""

    features: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    """Any output between these two is right. They differ where the control input saturates."""
    weights: np.ndarray
    """The weight of each output in the loss."""
    latent: np.ndarray | None = None
    """The values that the bottleneck is drawn to. A row without any holds NaN."""


class ImitationLoss:
    """The loss on a random batch of examples:

        mean over rows of  sum_j w_j huber(y_j - nearest right y_j) / sum_j w_j
        + embedding_weight * mean of (latent - its target)^2

    The Huber function is scaled to a slope of one.
    """

    def __init__(self, examples: Examples, settings: Joint) -> None:
        self._settings = settings
        self._features = as_tensor(examples.features)
        self._lowest, self._highest = as_tensor(examples.lowest), as_tensor(examples.highest)
        self._latent = None if examples.latent is None else as_tensor(examples.latent)
        weights = examples.weights / examples.weights.sum() / settings.batch
        self._weights = as_tensor(np.tile(weights, (settings.batch, 1)))

    def __call__(self, network: Network, rng: np.random.Generator) -> Tensor:
        rows = torch.from_numpy(rng.integers(len(self._features), size=self._settings.batch))
        features = self._features.index_select(0, rows)
        if self._latent is None:
            return self._output_loss(network(features), rows)
        outputs, latent = network.with_latent(features)
        target = self._latent.index_select(0, rows)
        target = torch.where(target.isnan(), latent.detach(), target)
        latent_loss = torch.nn.functional.mse_loss(latent, target)
        return self._output_loss(outputs, rows) + self._settings.embedding_weight * latent_loss

    def _output_loss(self, outputs: Tensor, rows: Tensor) -> Tensor:
        lowest, highest = self._lowest.index_select(0, rows), self._highest.index_select(0, rows)
        nearest_right = outputs.detach().clamp(lowest, highest)
        errors = smooth_l1_loss(outputs, nearest_right, reduction="none", beta=_HUBER_WIDTH)
        return (errors * self._weights).sum()


class LossCurve:
    """The loss at about fifty of a fit's steps."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self.points: list[tuple[int, float]] = []

    def is_due(self, step: int) -> bool:
        """Returns whether this step, counted from one, is to be recorded."""
        return step % max(1, self._steps // _CURVE_POINTS) == 0 or step == self._steps

    def record(self, step: int, loss: Tensor) -> None:
        """Adds a point. It raises FitError if the fit has diverged."""
        self.points.append((step, loss.item()))
        if not loss.item() < 1e6:
            raise FitError(f"Training diverged by step {step}. Lower `rate`.")


def train(
    network: Network, examples: Examples, settings: Joint, rng: np.random.Generator
) -> list[tuple[int, float]]:
    """Minimizes the imitation loss with SOAP, and returns the curve of that loss."""
    imitation_loss = ImitationLoss(examples, settings)
    optimizer, curve = Soap(network), LossCurve(settings.steps)
    for step in progress(range(1, settings.steps + 1), "steps"):
        loss = imitation_loss(network, rng)
        optimizer.step(optimizer.gradient(loss), settings.rate * schedule(step / settings.steps))
        if curve.is_due(step):
            curve.record(step, loss)
    return curve.points
