"""The paper's ReLU network: data scaled to 0..1, squared error, Adam at a constant rate."""

import numpy as np

from manifold_mpc.config.regressors import Network
from manifold_mpc.errors import FitError
from manifold_mpc.nn.optimizers import Adam
from manifold_mpc.nn.perceptron import Perceptron, columns
from manifold_mpc.numerics import rescaling
from manifold_mpc.progress import progress
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime.layers import Affine, Layer, Relu, apply
from manifold_mpc.seeds import thin


def fit(x: np.ndarray, y: np.ndarray, settings: Network, seed: int) -> Fit:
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
    return Fit([scale_x, *layers, restore_y], diagnostics | {"warnings": [warning] * collapsed})


def _unit_interval(values: np.ndarray) -> tuple[Affine, Affine]:
    width = np.ptp(values, axis=0)
    return rescaling(values.min(axis=0), np.where(width > 0, width, 1.0))


@np.errstate(all="ignore")
def _train(
    x: np.ndarray, y: np.ndarray, settings: Network, rng: np.random.Generator
) -> tuple[list[Layer], list[tuple[int, float]]]:
    network = Perceptron([x.shape[1], *settings.layers, y.shape[1]], Relu(), rng)
    # Data in 0..1 may fill a small part of it. The first and last layers start out fitted to that.
    first, last = network.layers[0], network.layers[-1]
    first[:, :-1] /= np.maximum(x.std(axis=0), 0.01)
    first[:, -1] -= first[:, :-1] @ x.mean(axis=0)
    last[:, :-1] *= 0.1 * y.std(axis=0)[:, None]
    last[:, -1] = y.mean(axis=0)

    table, n_x = np.hstack([x, y]).astype(np.float32), x.shape[1]
    optimizer, watched = Adam(network), table[thin(len(x), 3000)].T
    curve, every = [], max(1, settings.steps // 50)
    # At a constant rate the weights never settle, so their mean over the last steps is kept.
    mean, averaged = network.weights.copy(), int(0.95 * settings.steps)
    for step in progress(range(1, settings.steps + 1), "steps"):
        batch = columns(table.take(rng.integers(len(x), size=settings.batch), axis=0))
        error = network(batch[:n_x])[0] - batch[n_x:]
        network.backward(error * (2 / error.size))
        optimizer.step(settings.rate)
        if step > averaged:
            mean += (network.weights - mean) / (step - averaged)
        if step == settings.steps:
            network.weights[:] = mean
        if step % every == 0 or step == settings.steps:
            curve.append((step, float(np.mean((network(watched[:n_x])[0] - watched[n_x:]) ** 2))))
            if not curve[-1][1] < 1e6:
                raise FitError(f"Training diverged by step {step}. Lower `rate`.")
    return network.export(), curve
