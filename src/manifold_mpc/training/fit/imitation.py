"""Fitting the network of `auto` to demonstrations, which is behaviour cloning."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.features.conditioning import condition
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.nn import imitation
from manifold_mpc.nn.architecture import widened
from manifold_mpc.numerics import spread, standardizing
from manifold_mpc.regressors import joint, recovery
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine, Circle, Layer, apply
from manifold_mpc.synthesis.predictor import Prediction
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.fit.policy_network import PolicyNetwork, untrained_body
from manifold_mpc.training.fit.tuning import NETWORK


def examples_for(
    network: PolicyNetwork,
    demonstrations: Demonstrations,
    interface: Interface,
    phi: np.ndarray | None = None,
) -> imitation.Examples:
    """Returns the demonstrations as the features and outputs of the network's body."""
    return joint.policy_examples(
        features=apply(network.preprocessing, demonstrations.x),
        policy=demonstrations.policy,
        saturated=interface.saturated(demonstrations.policy, demonstrations.x),
        scaling=network.output_scaling,
        first_input_weight=Joint().first_move_weight,
        latent=phi,
    )


def imitate(
    network: PolicyNetwork,
    demonstrations: Demonstrations,
    interface: Interface,
    settings: Joint,
    rng: np.random.Generator,
    width: int | None = None,
    phi: np.ndarray | None = None,
) -> PolicyNetwork:
    """Trains the network further on the imitation loss, after widening it to `width` if given."""
    if width:
        network = replace(network, body=widened(network.body, width, rng))
    body = network.trainable()
    imitation.train(body, examples_for(network, demonstrations, interface, phi), settings, rng)
    return replace(network, body=body.export())


def first_input_error(network: PolicyNetwork, data: Dataset) -> float:
    """Returns the mean absolute error of the first input, as a share of that input's spread.

    A squared error would rest on the few rows where the law jumps.
    """
    if not len(data.x):
        return np.nan
    inputs, optimal = Controller(network.layers, data.interface, {})(data.x), data.policy[:, 0]
    return float(np.mean(np.abs(inputs - optimal) / spread(optimal)))


def first_fit(
    data: Dataset,
    held_out: Dataset,
    demonstrations: Demonstrations,
    phi: np.ndarray | None,
    steps: int,
    rng: np.random.Generator,
    ignored: Sequence[str] = (),
    prediction: Prediction | None = None,
) -> tuple[PolicyNetwork, list[str]]:
    """Fits a new network, through the manifold if a trial favours that, and says what was done.

    `phi` has the manifold's coordinates of `data`, whose rows are the first demonstrations.
    """
    preprocessing = preprocessing_for(data, demonstrations, ignored, prediction)
    output_scaling = joint.output_scaling(demonstrations.policy)
    n_features = apply(preprocessing, demonstrations.x[:1]).shape[1]

    def fitted(coordinates: np.ndarray | None, steps: int) -> PolicyNetwork:
        hidden, bottleneck = [NETWORK.width] * NETWORK.depth, None
        if coordinates is not None:
            bottleneck = NETWORK.depth - 1
            hidden.insert(bottleneck, coordinates.shape[1])
        body = untrained_body([n_features, *hidden, len(output_scaling.bias)], rng, bottleneck)
        network = PolicyNetwork(preprocessing, body, output_scaling, np.empty(0), np.empty(0))
        settings = Joint(steps=steps)
        return imitate(network, demonstrations, data.interface, settings, rng, phi=coordinates)

    action = f"fitted {len(demonstrations.x):,} policies"
    if prediction:
        action += f" to the state that the model predicts {prediction.samples} samples ahead"
    if phi is None or not len(held_out.x):
        return fitted(None, steps), [action]
    unknown = np.full((len(demonstrations.x) - len(phi), phi.shape[1]), np.nan)
    phi = np.vstack([standardizing(phi)[0](phi), unknown])
    trial_steps = math.ceil(NETWORK.manifold_trial_share * steps)
    with_manifold = first_input_error(fitted(phi, trial_steps), held_out)
    direct = first_input_error(fitted(None, trial_steps), held_out)
    helps = with_manifold < NETWORK.manifold_advantage * direct
    trial = (
        f"{'used' if helps else 'left out'} the manifold (a trial fit through it had "
        f"{with_manifold / max(direct, 1e-300):.2f} times the error of a fit without it)"
    )
    return fitted(phi if helps else None, steps), [trial, action]


def preprocessing_for(
    data: Dataset,
    demonstrations: Demonstrations,
    ignored: Sequence[str],
    prediction: Prediction | None,
) -> list[Layer]:
    """Returns the fixed layers that turn x* into well-conditioned features.

    The law cannot depend on `ignored` variables, and they may drift out of the range that the
    network is trained on, so they are dropped.
    """
    variables, turns = data.interface.variables, data.interface.turns
    columns = prediction.columns if prediction else list(range(len(variables)))
    used = [variables[i] not in ignored for i in columns]
    layers: list[Layer] = [prediction.layer] if prediction else []
    if turns is not None:  # an angle becomes its sine and cosine
        periods = turns[1, columns]
        angles = np.flatnonzero(periods)
        layers.append(Circle(angles, 2 * np.pi / periods[angles]))
        used += [used[i] for i in angles]
    if any(used) and not all(used):
        layers.append(Affine(np.eye(len(used))[:, used], np.zeros(sum(used))))
    elif data.replaces_states and not layers:
        layers = recovery.fit(demonstrations.x, demonstrations.points)
    # A past input on a bound of zero holds only the solver's rounding. Its logarithm would tell
    # the network that the MPC chose that bound, and the network would learn to stay there.
    features = apply(layers, demonstrations.x)
    past = demonstrations.x[:, len(variables) - len(data.interface.past_inputs) :]
    is_past_input = [np.isclose(past.T, column).all(axis=1).any() for column in features.T]
    return layers + condition(features, kept_linear=np.flatnonzero(is_past_input).tolist())
