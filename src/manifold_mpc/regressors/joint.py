"""An encoder and a decoder trained together, on a loss made for control.

The settings were chosen on validation trajectories by `benchmarks/recipe.py`.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.errors import FitError
from manifold_mpc.features.conditioning import condition
from manifold_mpc.nn.optimizers import Soap
from manifold_mpc.nn.perceptron import Perceptron, columns
from manifold_mpc.numerics import r_squared, rescaling, spread, standardizing
from manifold_mpc.progress import progress
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime.layers import Affine, Softsign, apply, fold
from manifold_mpc.seeds import thin

_HUBER = (
    0.025  # in half-ranges of the input; larger errors count linearly, as jumps cannot be fitted
)
_WARM_UP = 0.05


@dataclass(frozen=True)
class Targets:
    """Scaled outputs. An output beyond `floor` or `ceiling` is clipped later, so it is no error."""

    values: np.ndarray
    weights: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray


def move_scaling(policy: np.ndarray) -> Affine:
    """From a network's outputs, in half-ranges of each input, to the flat policy."""
    _, horizon, n_u = policy.shape
    moves = policy.reshape(-1, n_u)
    low, high = np.quantile(moves, [0.005, 0.995], axis=0)
    half = np.maximum((high - low) / 2, spread(moves))
    return rescaling(np.tile((low + high) / 2, horizon), np.tile(half, horizon))[1]


def targets_of(
    policy: np.ndarray, saturated: np.ndarray, restore: Affine, first_move_weight: float
) -> Targets:
    count, horizon, n_u = policy.shape
    scale, _ = rescaling(restore.bias, np.diag(restore.weight))
    y, side = scale(policy.reshape(count, -1)), saturated.reshape(count, -1)
    weights = np.repeat([first_move_weight, *[1.0] * (horizon - 1)], n_u)
    return Targets(y, weights, np.where(side < 0, y, -np.inf), np.where(side > 0, y, np.inf))


class Imitation:
    """The loss on random batches of rows."""

    def __init__(
        self, features: np.ndarray, targets: Targets, phi: np.ndarray | None, settings: Joint
    ) -> None:
        parts = [features, targets.values, targets.floor, targets.ceiling]
        parts += [] if phi is None else [phi]
        ends = np.cumsum([0, *[part.shape[1] for part in parts]]).tolist()
        self._table = np.hstack(parts).astype(np.float32)
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        self._weights = columns(targets.weights[None] / targets.weights.sum() / settings.batch)
        self._settings = settings

    def backward(self, network: Perceptron, rng: np.random.Generator) -> np.ndarray:
        """Sets the network's gradient, and returns the batch's errors."""
        rows = rng.integers(len(self._table), size=self._settings.batch)
        batch = columns(self._table.take(rows, axis=0))
        x, y, floor, ceiling, *wanted = [batch[part] for part in self._parts]
        output, latent = network(x)
        error, pull = np.minimum(np.maximum(output, floor), ceiling) - y, None
        if wanted:  # a row without coordinates has NaN there
            pull = latent - wanted[0]
            pull[np.isnan(pull)] = 0
            pull *= 2 * self._settings.embedding_weight / latent.size
        network.backward(error.clip(-_HUBER, _HUBER) * (self._weights / _HUBER), pull)
        return error

    def size(self, error: np.ndarray) -> float:
        return float((np.abs(error) * self._weights).sum())


def schedule(done: float) -> float:
    """The learning rate as a share of its peak: a short warm-up, then a linear decay."""
    return min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP) + 1e-3)


def fit(
    x: np.ndarray,
    policy: np.ndarray,
    saturated: np.ndarray,
    phi: np.ndarray | None,
    width: int,
    settings: Joint,
    seed: int,
) -> Fit:
    """`width` is the bottleneck's. Its values are drawn towards `phi`, if there is one."""
    count, restore = len(policy), move_scaling(policy)
    targets = targets_of(policy, saturated, restore, settings.first_move_weight)
    front, rng = condition(x), np.random.default_rng(seed)
    features = apply(front, x)
    sizes = [
        features.shape[1],
        *settings.encoder_layers,
        width,
        *settings.decoder_layers,
        len(restore.bias),
    ]
    network = Perceptron(sizes, Softsign(), rng, bottleneck=len(settings.encoder_layers))
    phi = None if phi is None else standardizing(phi)[0](phi)
    diagnostics: dict[str, object] = {
        "loss_curve": train(network, features, targets, phi, settings, rng)
    }
    if phi is not None:
        rows = thin(count, 20_000)
        diagnostics["phi_r2"] = r_squared(phi[rows], network(features[rows].T)[1].T)
    return Fit(fold([*front, *network.export(), restore]), diagnostics)


@np.errstate(all="ignore")
def train(
    network: Perceptron,
    features: np.ndarray,
    targets: Targets,
    phi: np.ndarray | None,
    settings: Joint,
    rng: np.random.Generator,
) -> list[tuple[int, float]]:
    """Returns the curve of the weighted absolute error."""
    imitation = Imitation(features, targets, phi, settings)
    optimizer, curve, every = Soap(network), [], max(1, settings.steps // 50)
    for step in progress(range(1, settings.steps + 1), "steps"):
        error = imitation.backward(network, rng)
        optimizer.step(settings.rate * schedule(step / settings.steps))
        if step % every == 0 or step == settings.steps:
            curve.append((step, imitation.size(error)))
            if not curve[-1][1] < 1e6:
                raise FitError(f"Training diverged by step {step}. Lower `rate`.")
    return curve
