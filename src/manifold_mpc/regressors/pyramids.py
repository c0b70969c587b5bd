"""Laplacian pyramids (Rabin and Coifman): kernel averages of what coarser levels left over.

Each level leaves a point out of its own average, so the remainder is a cross-validation error
and says when to stop (Fernandez et al.).
"""

import numpy as np
from scipy.spatial import KDTree

from manifold_mpc.config.regressors import Pyramids
from manifold_mpc.numerics import median_squared_distance, rescaling, standardizing
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime.layers import Pyramid, sharpen, squared_distances
from manifold_mpc.seeds import thin


def fit(x: np.ndarray, y: np.ndarray, settings: Pyramids, seed: int) -> Fit:
    """Adds levels for as long as the leave-one-out error falls."""
    (scale_x, _), (scale_y, restore_y) = standardizing(x), standardizing(y)
    width = np.sqrt(4 * median_squared_distance(scale_x(x)))
    scale_x = scale_x.then(rescaling(np.zeros(x.shape[1]), np.full(x.shape[1], width))[0])
    x, remainder = scale_x(x), scale_y(y)
    if len(x) > settings.centres:
        x, remainder = _pooled(x, remainder, thin(len(x), settings.centres, seed))
    squared = squared_distances(x, x)
    np.fill_diagonal(squared, np.inf)
    kernel = np.exp(squared.min(axis=1, keepdims=True) - squared)
    levels, errors = [], []
    for _ in range(settings.levels):
        levels.append(remainder)
        remainder = remainder - kernel @ remainder / kernel.sum(axis=1, keepdims=True)
        errors.append(float(np.mean(remainder**2)))
        kernel = sharpen(kernel)
    count = int(np.argmin(errors)) + 1
    diagnostics = {"levels": count, "leave_one_out_errors": errors, "centres": len(x)}
    return Fit([scale_x, Pyramid(x, np.array(levels[:count])), restore_y], diagnostics)


def _pooled(x: np.ndarray, y: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean x and y of the rows nearest to each centre."""
    _, cell, counts = np.unique(
        KDTree(x[centres]).query(x)[1], return_inverse=True, return_counts=True
    )
    means = np.column_stack([np.bincount(cell, column) / counts for column in np.hstack([x, y]).T])
    return means[:, : x.shape[1]], means[:, x.shape[1] :]
