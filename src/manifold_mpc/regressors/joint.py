"""An encoder and a decoder trained together, on a loss made for control.

The settings were chosen on validation trajectories by `benchmarks/recipe.py`.
"""

from dataclasses import dataclass

import numpy as np
import torch

from manifold_mpc.config.controllers import Joint
from manifold_mpc.errors import FitError
from manifold_mpc.features.conditioning import condition
from manifold_mpc.numerics import r_squared, rescaling, spread, standardizing
from manifold_mpc.progress import progress
from manifold_mpc.regressors.base import Fit
from manifold_mpc.regressors.optimizers import Soap
from manifold_mpc.regressors.perceptron import Perceptron, tensor
from manifold_mpc.runtime.layers import Softsign, apply, fold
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
    count, horizon, n_u = policy.shape
    moves = policy.reshape(-1, n_u)
    low, high = np.quantile(moves, [0.005, 0.995], axis=0)
    half = np.maximum((high - low) / 2, spread(moves))
    scale, restore = rescaling(np.tile((low + high) / 2, horizon), np.tile(half, horizon))
    y, side = scale(policy.reshape(count, -1)), saturated.reshape(count, -1)
    weights = np.repeat([settings.first_move_weight, *[1.0] * (horizon - 1)], n_u)
    targets = Targets(y, weights, np.where(side < 0, y, -np.inf), np.where(side > 0, y, np.inf))

    front, rng = condition(x), torch.Generator().manual_seed(seed)
    features = apply(front, x)
    sizes = [
        features.shape[1],
        *settings.encoder_layers,
        width,
        *settings.decoder_layers,
        y.shape[1],
    ]
    network = Perceptron(sizes, Softsign(), rng, bottleneck=len(settings.encoder_layers))
    phi = None if phi is None else standardizing(phi)[0](phi)
    diagnostics: dict[str, object] = {
        "loss_curve": train(network, features, targets, phi, settings, rng)
    }
    if phi is not None:
        rows = thin(count, 20_000)
        diagnostics["phi_r2"] = r_squared(phi[rows], network(tensor(features[rows]))[1].numpy())
    return Fit(fold([*front, *network.export(), restore]), diagnostics)


@torch.inference_mode()
def train(
    network: Perceptron,
    features: np.ndarray,
    targets: Targets,
    phi: np.ndarray | None,
    settings: Joint,
    rng: torch.Generator,
) -> list[tuple[int, float]]:
    """Returns the curve of the weighted absolute error."""
    parts = [features, targets.values, targets.floor, targets.ceiling] + (
        [] if phi is None else [phi]
    )
    table, widths = tensor(np.hstack(parts)), [part.shape[1] for part in parts]
    weights = tensor(targets.weights / targets.weights.sum() / settings.batch)
    optimizer, curve, every = Soap(network), [], max(1, settings.steps // 50)
    for step in progress(range(1, settings.steps + 1), "steps"):
        rows = torch.randint(len(table), (settings.batch,), generator=rng)
        x, y, floor, ceiling, *wanted = table.index_select(0, rows).split(widths, dim=1)
        output, latent = network(x)
        error = output.clamp(floor, ceiling).sub_(y)
        pull = (
            (latent - wanted[0]) * (2 * settings.embedding_weight / latent.numel())
            if wanted
            else None
        )
        network.backward((error / _HUBER).clamp_(-1, 1).mul_(weights), pull)
        done = step / settings.steps
        optimizer.step(settings.rate * min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP) + 1e-3))
        if step % every == 0 or step == settings.steps:
            curve.append((step, float((error.abs() * weights).sum())))
            if not curve[-1][1] < 1e6:
                raise FitError(f"Training diverged by step {step}. Lower `rate`.")
    return curve
