"""Recovering the MPC's own variables from a parametrization that replaces some of them.

The states at each policy are known and vary smoothly with x*, so a polynomial can learn them. A
steep law is far easier to fit in that estimate than in variables that bend and squeeze the states.
"""

import math

import numpy as np

from manifold_mpc.config.regressors import Polynomial
from manifold_mpc.features.conditioning import condition
from manifold_mpc.numerics import spread
from manifold_mpc.regressors import polynomial
from manifold_mpc.runtime.layers import Layer, apply
from manifold_mpc.seeds import thin

_MOST_TERMS = 130  # a quartic in five variables; more would show in the controller's latency
# Errors, in standard deviations, that nine held-out rows in ten stay under.
_EXACT, _USABLE = 1e-4, 0.05


def fit(x: np.ndarray, points: np.ndarray) -> list[Layer]:
    """Returns layers from x* to an estimate of `points`, or none if that loses information."""
    if points.shape[1] > 2 * x.shape[1]:  # a large plant would only make the network larger
        return []
    rows = thin(len(x), 20_000)
    front, points = condition(x), points[rows]
    features, held_out = apply(front, x[rows]), np.arange(len(points)) % 4 == 0
    errors = {}
    for degree in range(1, 5):
        if math.comb(features.shape[1] + degree, degree) > min(_MOST_TERMS, len(points) / 10):
            break
        trial = polynomial.fit(features[~held_out], points[~held_out], Polynomial(degree=degree), 0)
        gaps = np.abs(apply(trial.layers, features[held_out]) - points[held_out]) / spread(points)
        errors[degree] = max(np.quantile(gaps, 0.9, axis=0).max(), _EXACT)
    if min(errors.values(), default=np.inf) > _USABLE:
        return []
    best = Polynomial(degree=min(errors, key=errors.__getitem__))
    return [*front, *polynomial.fit(features, points, best, 0).layers]
