"""Deciding whether a controller's C code may compute in single precision."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manifold_mpc.export.c import ties
from manifold_mpc.nn import heads
from manifold_mpc.runtime.estimation.domain import LARGEST
from manifold_mpc.runtime.estimation.estimator import Estimator
from manifold_mpc.runtime.expressions.tape import OPERATIONS
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine, Gaussian, Layer, Matern, Pyramid, apply, gate_of

_TOLERANCE = 1e-4  # of a control input's range
_PERIODIC = {"sin", "cos", "tan", "fmod", "remainder", "floor", "ceil"}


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
        scores = heads.scores(layers, x)
        possible = ties.tied_heads(scores, ties.ROUNDING * ties.score_range(scores))
    tolerance = _TOLERANCE * np.ptp(exact, axis=0)
    agrees = (np.abs(rounded - exact) <= tolerance).all(axis=1)
    for head, is_tied in enumerate(possible.T if gate_of(layers) else ()):
        rows = is_tied & ~agrees
        other = np.clip(
            apply(heads.with_head(layers, head), x[rows]), interface.low, interface.high
        )
        agrees[rows] = (np.abs(rounded[rows] - other) <= tolerance).all(axis=1)
    return bool(agrees.all())


def estimator_may_use_float(estimator: Estimator, interface: Interface) -> bool:
    """Returns whether a comparison on short runs can show that `float` suffices for an estimator.

    It cannot if a state may be periodic, since that loses its digits only after many periods.
    """
    names = list(OPERATIONS)
    seen_through = {
        names[code] for tape in (estimator.sense, estimator.show) for code in tape.operations[:, 0]
    }
    numbers = [each for tape in estimator.tapes for each in (tape.constants, tape.weights)]
    return not (
        interface.turns is not None
        or estimator.periods.any()
        or seen_through & _PERIODIC
        or any((np.abs(each) >= LARGEST).any() for each in (*numbers, estimator.credible))
    )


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
