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
_TEMPERATURE = 0.03  # of the scaled outputs too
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
    """The loss on a random batch of examples. With one head, it is

        mean over rows of e  +  embedding_weight * mean of (latent - its target)^2,
        e = sum_j w_j huber(y_j - nearest right y_j) / sum_j w_j

    The Huber function is scaled to a slope of one. With several heads, each has its own e, and a
    row's loss is that of a mixture of experts, whose weights p are the softmax of the scores:

        -t log sum_k p_k exp(-e_k / t)

    A row then trains the heads that fit it, and raises their scores. Heads that are within about
    t of the best one count as fitting too.
    """

    def __init__(self, examples: Examples, settings: Joint) -> None:
        self._settings = settings
        self._features = as_tensor(examples.features)
        self._lowest, self._highest = as_tensor(examples.lowest), as_tensor(examples.highest)
        self._latent = None if examples.latent is None else as_tensor(examples.latent)
        self._weights = as_tensor(examples.weights / examples.weights.sum())

    def __call__(self, network: Network, rng: np.random.Generator) -> Tensor:
        rows = torch.from_numpy(rng.integers(len(self._features), size=self._settings.batch))
        features = self._features.index_select(0, rows)
        if network.n_heads > 1:
            return self._mixture_loss(*network.heads(features), rows)
        if self._latent is None:
            return self._errors(network(features), rows).mean()
        outputs, latent = network.with_latent(features)
        target = self._latent.index_select(0, rows)
        target = torch.where(target.isnan(), latent.detach(), target)
        latent_loss = torch.nn.functional.mse_loss(latent, target)
        return self._errors(outputs, rows).mean() + self._settings.embedding_weight * latent_loss

    def _mixture_loss(self, scores: Tensor, outputs: Tensor, rows: Tensor) -> Tensor:
        errors = self._errors(outputs.permute(2, 0, 1).contiguous(), rows)
        likelihoods = scores.T.log_softmax(dim=0) - errors / _TEMPERATURE
        return -_TEMPERATURE * likelihoods.logsumexp(dim=0).mean()

    def _errors(self, outputs: Tensor, rows: Tensor) -> Tensor:
        """Returns e for outputs of the shape (..., rows, outputs)."""
        lowest, highest = self._lowest.index_select(0, rows), self._highest.index_select(0, rows)
        nearest_right = outputs.detach().clamp(lowest, highest)
        errors = smooth_l1_loss(outputs, nearest_right, reduction="none", beta=_HUBER_WIDTH)
        return errors @ self._weights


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
