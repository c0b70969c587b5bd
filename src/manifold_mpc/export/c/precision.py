"""Whether a controller's C code may compute in float."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine, Gaussian, Layer, Matern, Pyramid, apply

_TOLERANCE = 1e-4  # of the first move's range


def has_kernel(layers: Sequence[Layer]) -> bool:
    """A kernel sum cancels too much for float."""
    return any(isinstance(layer, Matern | Gaussian | Pyramid) for layer in layers)


def single_suffices(
    layers: list[Layer], origin: np.ndarray, samples: np.ndarray, interface: Interface
) -> bool:
    """In and around the whole sampled region. `layers` take x* less `origin`."""
    if has_kernel(layers):
        return False
    x = _probes(samples, interface) - origin
    with np.errstate(all="ignore"):
        exact, rough = (
            np.clip(move, interface.low, interface.high)
            for move in (apply(layers, x), apply(list(map(_single, layers)), x.astype("f4")))
        )
    return bool((np.abs(rough - exact) <= _TOLERANCE * np.ptp(exact, axis=0)).all())


def _single(layer: Layer) -> Layer:
    if not isinstance(layer, Affine):
        return layer
    return replace(layer, weight=layer.weight.astype("f4"), bias=layer.bias.astype("f4"))


def _probes(samples: np.ndarray, interface: Interface) -> np.ndarray:
    """Rounding is worst where no sample lies: a polynomial's terms grow and cancel there."""
    centre, (low, high) = samples.mean(axis=0), interface.region
    inside = np.random.default_rng(0).uniform(low, high, (3000, len(centre)))
    further = np.clip(centre + 1.5 * (samples - centre), *interface.clipping_box)
    return np.vstack([samples, inside, further]).astype(np.float32)
