"""The network for discrete inputs: a head for each choice, and a gate that learns their regrets.

A head gives its choice's values, and the continuous inputs that go with them. With the regrets r in
temperatures, the target t = softmax(-r), and the gate's p = softmax(scores), a row's loss is

    -sum(t log p) + regret_weight sum(p r) + input_weight sum(t e)

where e is each head's error in the continuous inputs. Choices that tie are thus equally right.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import smooth_l1_loss

from manifold_mpc.mpc.ocp.choices import choices_of
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.nn.network import as_tensor
from manifold_mpc.nn.optimizers import Soap, schedule
from manifold_mpc.nn.perceptron import Perceptron
from manifold_mpc.progress import progress
from manifold_mpc.runtime.layers import Affine, Layer, apply
from manifold_mpc.seeds import thin
from manifold_mpc.training.discrete.labels import Labels
from manifold_mpc.training.discrete.tuning import DISCRETE
from manifold_mpc.training.fit.policy_network import PolicyNetwork, untrained_body

_LEAST_SQUARES_ROWS = 20_000


def untrained_classifier(
    mpc: MPC, preprocessing: list[Layer], hidden: Sequence[int], rng: np.random.Generator, n_x: int
) -> PolicyNetwork:
    """Returns a new network for an x* of `n_x` variables."""
    model, scaling = mpc.model, mpc.scaling
    scale, centre = (np.tile(each, model.horizon) for each in (scaling.u_scale, scaling.u_centre))
    sizes = [len(apply(preprocessing, np.zeros(n_x))), *hidden, len(scale)]
    body = untrained_body(sizes, rng, heads=len(choices_of(model)))
    zeros = np.zeros(len(model.rows))
    return PolicyNetwork(preprocessing, body, Affine(np.diag(scale), centre), zeros, zeros)


def scores_of(network: PolicyNetwork, x: np.ndarray) -> np.ndarray:
    """Returns each choice's score at each row of x*."""
    *hidden, last, _ = network.body
    assert isinstance(last, Affine)
    scores = Affine(last.weight[:, : network.heads], last.bias[: network.heads])
    return apply([*network.preprocessing, *hidden, scores], x)


def fit(
    network: PolicyNetwork, labels: Labels, mpc: MPC, steps: int, rng: np.random.Generator
) -> PolicyNetwork:
    """Trains the scores and the first continuous inputs, and then fills in the other outputs."""
    *hidden, last, gate = network.body
    assert isinstance(last, Affine)
    model, scaling, heads = mpc.model, mpc.scaling, network.heads
    choices = (choices_of(model) - scaling.u_centre) / scaling.u_scale
    continuous = np.flatnonzero(np.isnan(choices[0]))
    trained = np.arange(len(last.bias)).reshape(-1, heads)[[0, *(1 + continuous)]].ravel()
    body = Perceptron([*hidden, Affine(last.weight[:, trained], last.bias[trained])])
    features = apply(network.preprocessing, labels.x)
    bounds = (np.array([model.low, model.high]) - scaling.u_centre) / scaling.u_scale
    _minimize(body, features, labels, bounds[:, continuous, None], steps, rng)

    *hidden, fitted = body.export()
    assert isinstance(fitted, Affine)
    rows = thin(len(features), _LEAST_SQUARES_ROWS)
    table = _whole_policies(apply(hidden, features[rows]), labels, rows)
    for i in np.flatnonzero(~np.isnan(choices[0])):
        table[:-1, 1 + i], table[-1, 1 + i] = 0, choices[:, i]
    table = table.reshape(len(table), -1)
    table[:-1, trained], table[-1, trained] = fitted.weight, fitted.bias
    return replace(network, body=[*hidden, Affine(table[:-1], table[-1]), gate])


def _minimize(
    body: Perceptron,
    features: np.ndarray,
    labels: Labels,
    bounds: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> None:
    """Minimizes the loss. A continuous input beyond the bound that it should be on has no error."""
    tuning, inputs = DISCRETE, labels.first_inputs
    x = as_tensor(features)
    regrets = as_tensor(np.minimum(labels.regrets / tuning.temperature, tuning.max_regret))
    targets = (-regrets).softmax(dim=1)
    lowest = as_tensor(np.where(inputs < bounds[0] + 1e-5, -np.inf, inputs))
    highest = as_tensor(np.where(inputs > bounds[1] - 1e-5, np.inf, inputs))
    # A head must also be right where it is nearly the best, as the gate may choose it there.
    relevance = (-regrets / 3).exp() * as_tensor(np.isfinite(labels.regrets))
    optimizer = Soap(body)
    for step in progress(range(1, steps + 1), "steps"):
        rows = torch.from_numpy(rng.integers(len(x), size=tuning.batch))
        outputs = body(x.index_select(0, rows)).unflatten(1, (-1, regrets.shape[1]))
        log_p = outputs[:, 0].log_softmax(dim=1)
        losses = tuning.regret_weight * log_p.exp() * regrets.index_select(0, rows)
        losses = losses - targets.index_select(0, rows) * log_p
        if inputs.size:
            own = outputs[:, 1:]
            right = own.detach().clamp(lowest.index_select(0, rows), highest.index_select(0, rows))
            errors = smooth_l1_loss(own, right, reduction="none", beta=tuning.huber_width)
            weights = tuning.input_weight * relevance.index_select(0, rows)
            losses = losses + weights * errors.sum(dim=1)
        gradient = optimizer.gradient(losses.sum() / tuning.batch)
        optimizer.step(gradient, tuning.rate * schedule(step / steps))


def _whole_policies(units: np.ndarray, labels: Labels, rows: np.ndarray) -> np.ndarray:
    """Fits each head's policy to the last hidden units, at the rows where its choice is the best.

    The result is (units and a bias, a score and the policy, heads), with the scores at zero.
    """
    units = np.pad(units, [(0, 0), (0, 1)], constant_values=1)
    policies, best = labels.policy[rows], labels.regrets[rows].argmin(axis=1)
    table = np.zeros((units.shape[1], 1 + policies.shape[1], labels.regrets.shape[1]))
    for head in np.unique(best):
        own = units[best == head]
        gram = own.T @ own + DISCRETE.ridge * len(own) * np.eye(units.shape[1])
        table[:, 1:, head] = np.linalg.solve(gram, own.T @ policies[best == head])
    return table
