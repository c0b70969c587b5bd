"""Deciding whether a controller's C code may compute in single precision."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine, Gaussian, Layer, Matern, Pyramid, apply

_TOLERANCE = 1e-4  # of a control input's range


def has_kernel(layers: Sequence[Layer]) -> bool:
    """Returns whether a layer sums kernels, whose terms cancel too much for single precision."""
    return any(isinstance(layer, Matern | Gaussian | Pyramid) for layer in layers)


def float_suffices(
    layers: list[Layer], origin: np.ndarray, samples: np.ndarray, interface: Interface
) -> bool:
    """Returns whether `float` is accurate in and around the region. `layers` take x* - origin."""
    if has_kernel(layers):
        return False
    x = _test_points(samples, interface) - origin
    single_layers = [_in_single_precision(layer) for layer in layers]
    with np.errstate(all="ignore"):
        exact = np.clip(apply(layers, x), interface.low, interface.high)
        rounded = np.clip(apply(single_layers, x.astype("f4")), interface.low, interface.high)
    return bool((np.abs(rounded - exact) <= _TOLERANCE * np.ptp(exact, axis=0)).all())


def _in_single_precision(layer: Layer) -> Layer:
    if not isinstance(layer, Affine):
        return layer
    return replace(layer, weight=layer.weight.astype("f4"), bias=layer.bias.astype("f4"))


def _test_points(samples: np.ndarray, interface: Interface) -> np.ndarray:
    """Adds points between and beyond the samples, where a polynomial's terms grow and cancel."""
    centre = samples.mean(axis=0)
    low, high = interface.region
    between = np.random.default_rng(0).uniform(low, high, size=(3000, len(centre)))
    beyond = np.clip(centre + 1.5 * (samples - centre), *interface.clipping_box)
    return np.vstack([samples, between, beyond]).astype(np.float32)
