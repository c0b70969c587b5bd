"""Geometric harmonics (Coifman and Lafon): least squares on a Gaussian kernel's eigenfunctions."""

import numpy as np

from manifold_mpc.config.regressors import Harmonics
from manifold_mpc.numerics import median_squared_distance, rescaling, standardizing
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime.layers import Gaussian, squared_distances
from manifold_mpc.seeds import thin


def fit(x: np.ndarray, y: np.ndarray, settings: Harmonics, seed: int) -> Fit:
    """Projects the targets on the kernel's leading eigenfunctions."""
    (scale_x, _), (scale_y, restore_y) = standardizing(x), standardizing(y)
    width = np.sqrt(settings.scale * median_squared_distance(scale_x(x)))
    scale_x = scale_x.then(rescaling(np.zeros(x.shape[1]), np.full(x.shape[1], width))[0])
    x, y = scale_x(x), scale_y(y)
    centres = x[thin(len(x), settings.centres, seed)]
    values, vectors = np.linalg.eigh(np.exp(-squared_distances(centres, centres)))
    kept = values > settings.cutoff * values[-1]
    extension = Gaussian(centres, vectors[:, kept] / values[kept])
    # If every row is a centre the harmonics are orthonormal, and this is the usual projection.
    normal, right = np.zeros((kept.sum(),) * 2), np.zeros((kept.sum(), y.shape[1]))
    for start in range(0, len(x), 2000):
        harmonics = extension(x[start : start + 2000])
        normal += harmonics.T @ harmonics
        right += harmonics.T @ y[start : start + 2000]
    kernel = Gaussian(centres, extension.weights @ np.linalg.solve(normal, right))
    return Fit(
        [scale_x, kernel, restore_y], {"harmonics": int(kept.sum()), "centres": len(centres)}
    )
