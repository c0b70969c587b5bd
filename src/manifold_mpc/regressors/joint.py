"""An encoder and a decoder trained together, on a loss made for control.

The settings were chosen on validation trajectories by `benchmarks/recipe.py`.
"""

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.features.conditioning import condition
from manifold_mpc.nn import imitation
from manifold_mpc.nn.architecture import random_layers
from manifold_mpc.nn.network import as_tensor
from manifold_mpc.nn.perceptron import Perceptron
from manifold_mpc.numerics import r_squared, rescaling, spread, standardizing
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime.layers import Affine, Softsign, apply, fold
from manifold_mpc.seeds import thin


def output_scaling(policy: np.ndarray) -> Affine:
    """Returns the map from a network's outputs, in half-ranges of each input, to a flat policy."""
    _, horizon, n_u = policy.shape
    inputs = policy.reshape(-1, n_u)
    low, high = np.quantile(inputs, [0.005, 0.995], axis=0)
    half = np.maximum((high - low) / 2, spread(inputs))
    return rescaling(np.tile((low + high) / 2, horizon), np.tile(half, horizon))[1]


def policy_examples(
    features: np.ndarray,
    policy: np.ndarray,
    saturated: np.ndarray,
    scaling: Affine,
    first_input_weight: float,
    latent: np.ndarray | None = None,
) -> imitation.Examples:
    """Returns the policies as examples for a network whose outputs pass through `scaling`.

    `saturated` is -1 or 1 where an input is on its lower or upper bound. An output beyond that
    bound is clipped later, so it is no error.
    """
    count, horizon, n_u = policy.shape
    to_outputs, _ = rescaling(scaling.bias, np.diag(scaling.weight))
    outputs, side = to_outputs(policy.reshape(count, -1)), saturated.reshape(count, -1)
    return imitation.Examples(
        features=features,
        lowest=np.where(side < 0, -np.inf, outputs),
        highest=np.where(side > 0, np.inf, outputs),
        weights=np.repeat([first_input_weight, *[1.0] * (horizon - 1)], n_u),
        latent=latent,
    )


def fit(
    x: np.ndarray,
    policy: np.ndarray,
    saturated: np.ndarray,
    phi: np.ndarray | None,
    width: int,
    settings: Joint,
    seed: int,
) -> Fit:
    """Fits the policies through a bottleneck of this width, which is drawn to `phi` if given."""
    rng = np.random.default_rng(seed)
    front, scaling = condition(x), output_scaling(policy)
    features = apply(front, x)
    hidden = [*settings.encoder_layers, width, *settings.decoder_layers]
    sizes = [features.shape[1], *hidden, len(scaling.bias)]
    network = Perceptron(random_layers(sizes, Softsign(), rng, len(settings.encoder_layers)))
    phi = None if phi is None else standardizing(phi)[0](phi)
    examples = policy_examples(
        features, policy, saturated, scaling, settings.first_move_weight, phi
    )
    diagnostics: dict[str, object] = {
        "loss_curve": imitation.train(network, examples, settings, rng)
    }
    if phi is not None:
        rows = thin(len(policy), 20_000)
        _, latent = network.with_latent(as_tensor(features[rows]))
        diagnostics["phi_r2"] = r_squared(phi[rows], latent.detach().numpy())
    return Fit(fold([*front, *network.export(), scaling]), diagnostics)
