"""The paper's ReLU network: data scaled to 0..1, squared error, Adam at a constant rate."""

import numpy as np
import torch

from manifold_mpc.config.regressors import Network
from manifold_mpc.errors import FitError
from manifold_mpc.numerics import rescaling
from manifold_mpc.progress import progress
from manifold_mpc.regressors.base import Fit
from manifold_mpc.regressors.optimizers import Adam
from manifold_mpc.regressors.perceptron import Perceptron, tensor
from manifold_mpc.runtime.layers import Affine, Layer, Relu, apply
from manifold_mpc.seeds import thin


def fit(x: np.ndarray, y: np.ndarray, settings: Network, seed: int) -> Fit:
    (scale_x, _), (scale_y, restore_y) = _unit_interval(x), _unit_interval(y)
    x, y, rng = scale_x(x), scale_y(y), torch.Generator().manual_seed(seed)
    for restarts in range(3):  # a deep, narrow ReLU network can lose all units of a layer
        layers, curve = _train(tensor(x), tensor(y), settings, rng)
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


@torch.inference_mode()
def _train(
    x: torch.Tensor, y: torch.Tensor, settings: Network, rng: torch.Generator
) -> tuple[list[Layer], list[tuple[int, float]]]:
    network = Perceptron([x.shape[1], *settings.layers, y.shape[1]], Relu(), rng)
    # Data in 0..1 may fill a small part of it. The first and last layers start out fitted to that.
    (weight, bias, _, _), (last_weight, last_bias, _, _) = network.layers[0], network.layers[-1]
    weight.div_(x.std(dim=0).clamp(min=0.01)[:, None])
    bias.sub_(x.mean(dim=0) @ weight)
    last_weight.mul_(0.1 * y.std(dim=0))
    last_bias.copy_(y.mean(dim=0))

    optimizer, watched = Adam(network), thin(len(x), 3000)
    curve, every = [], max(1, settings.steps // 50)
    # At a constant rate the weights never settle, so their mean over the last steps is kept.
    means, averaged = [block.clone() for block in network.blocks], int(0.95 * settings.steps)
    for step in progress(range(1, settings.steps + 1), "steps"):
        rows = torch.randint(len(x), (settings.batch,), generator=rng)
        output, _ = network(x.index_select(0, rows))
        network.backward(output.sub_(y.index_select(0, rows)).mul_(2 / output.numel()))
        optimizer.step(settings.rate)
        for mean, block in zip(means, network.blocks, strict=True) if step > averaged else ():
            mean.lerp_(block, 1 / (step - averaged))
            if step == settings.steps:
                block.copy_(mean)
        if step % every == 0 or step == settings.steps:
            curve.append((step, float((network(x[watched])[0] - y[watched]).square().mean())))
            if not curve[-1][1] < 1e6:
                raise FitError(f"Training diverged by step {step}. Lower `rate`.")
    return network.export(), curve
