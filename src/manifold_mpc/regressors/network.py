"""The paper's ReLU network: data scaled to 0..1, squared error, Adam at a constant rate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim.adam import adam

from manifold_mpc.config.regressors import Network
from manifold_mpc.nn.architecture import random_layers
from manifold_mpc.nn.imitation import LossCurve
from manifold_mpc.nn.network import as_tensor
from manifold_mpc.nn.perceptron import Perceptron
from manifold_mpc.numerics import rescaling
from manifold_mpc.progress import progress
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime.layers import Affine, Layer, Relu, apply
from manifold_mpc.seeds import thin

_AVERAGED = 0.05  # At a constant rate the weights never settle, so the last steps' mean is kept.
_ADAM: dict[str, Any] = {  # Kingma and Ba's defaults
    "beta1": 0.9,
    "beta2": 0.999,
    "eps": 1e-8,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": False,
    "fused": True,
}


def fit(x: np.ndarray, y: np.ndarray, settings: Network, seed: int) -> Fit:
    """Fits the network to the rows, and starts again if it collapses to a constant."""
    (scale_x, _), (scale_y, restore_y) = _unit_interval(x), _unit_interval(y)
    x, y, rng = scale_x(x), scale_y(y), np.random.default_rng(seed)
    for restarts in range(3):  # a deep, narrow ReLU network can lose all units of a layer
        layers, curve = _train(x, y, settings, rng)
        collapsed = bool(apply(layers, x[:3000]).std(axis=0).max() < 1e-3 * y.std(axis=0).max())
        diagnostics = {"loss_curve": curve, "collapsed": collapsed, "restarts": restarts}
        if not collapsed:
            break
    warning = (
        "The network collapsed to a constant three times. Use wider `layers` or a lower `rate`."
    )
    return Fit(
        [scale_x, *layers, restore_y], diagnostics | {"warnings": [warning] if collapsed else []}
    )


def _unit_interval(values: np.ndarray) -> tuple[Affine, Affine]:
    width = np.ptp(values, axis=0)
    return rescaling(values.min(axis=0), np.where(width > 0, width, 1.0))


def _initial_layers(
    x: np.ndarray, y: np.ndarray, hidden: list[int], rng: np.random.Generator
) -> list[Layer]:
    """Data in 0..1 may fill a small part of it, so the first and last layers start fitted to it."""
    first, *middle, last = random_layers([x.shape[1], *hidden, y.shape[1]], Relu(), rng)
    assert isinstance(first, Affine)
    assert isinstance(last, Affine)
    standardize, _ = rescaling(x.mean(axis=0), np.maximum(x.std(axis=0), 0.01))
    near_the_mean = Affine(last.weight * 0.1 * y.std(axis=0), y.mean(axis=0))
    return [standardize.then(first), *middle, near_the_mean]


def _adam(parameters: list[Tensor], rate: float) -> Callable[[Tensor], None]:
    """Returns a function that takes one step of Adam on a loss.

    It uses torch's functional Adam, because the class imports torch's compiler, which takes longer
    than a fit.
    """
    means = [torch.zeros_like(each) for each in parameters]
    squares = [torch.zeros_like(each) for each in parameters]
    counts = [torch.zeros(()) for _ in parameters]

    def step(loss: Tensor) -> None:
        gradients = list(torch.autograd.grad(loss, parameters))
        with torch.no_grad():
            adam(parameters, gradients, means, squares, [], counts, lr=rate, **_ADAM)

    return step


def _train(
    x: np.ndarray, y: np.ndarray, settings: Network, rng: np.random.Generator
) -> tuple[list[Layer], list[tuple[int, float]]]:
    network = Perceptron(_initial_layers(x, y, list(settings.layers), rng))
    adam_step = _adam(list(network.parameters()), settings.rate)
    features, targets, shown = as_tensor(x), as_tensor(y), thin(len(x), 3000)
    curve, unaveraged = LossCurve(settings.steps), int((1 - _AVERAGED) * settings.steps)
    mean = parameters_to_vector(network.parameters()).detach()
    for step in progress(range(1, settings.steps + 1), "steps"):
        rows = torch.from_numpy(rng.integers(len(x), size=settings.batch))
        adam_step(mse_loss(network(features.index_select(0, rows)), targets.index_select(0, rows)))
        with torch.no_grad():
            if step > unaveraged:
                mean.lerp_(parameters_to_vector(network.parameters()), 1 / (step - unaveraged))
            if step == settings.steps:
                vector_to_parameters(mean, network.parameters())
            if curve.is_due(step):
                curve.record(step, mse_loss(network(features[shown]), targets[shown]))
    return network.export(), curve.points
