"""Statistics and scalings that stay finite when a column is constant or points coincide."""

import numpy as np

from manifold_mpc.runtime.layers import Affine, squared_distances
from manifold_mpc.seeds import thin


def spread(values: np.ndarray) -> np.ndarray:
    """Returns each column's standard deviation, or its magnitude if it is constant."""
    deviation, size = values.std(axis=0), np.abs(values).max(axis=0)
    return np.where(deviation > 1e-12 * size, deviation, np.where(size > 0, size, 1.0))


def r_squared(truth: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Returns the coefficient of determination of each column."""
    return 1 - np.mean((truth - estimate) ** 2, axis=0) / spread(truth) ** 2


def median_squared_distance(points: np.ndarray) -> float:
    """Returns the median squared distance between distinct points.

    Saturated policies coincide, and would otherwise make the median zero.
    """
    points = points[thin(len(points), 2000)]
    points = points - points.mean(axis=0)
    squared = squared_distances(points, points)
    apart = squared[squared > 1e-8 * squared.max()]
    return float(np.median(apart)) if apart.size else 1.0


def rescaling(offset: np.ndarray, scale: np.ndarray) -> tuple[Affine, Affine]:
    """Returns the layer that computes (value - offset) / scale, and its inverse."""
    return Affine(np.diag(1 / scale), -offset / scale), Affine(np.diag(scale), offset)


def standardizing(values: np.ndarray) -> tuple[Affine, Affine]:
    """Returns the layer that gives each column zero mean and unit variance, and its inverse."""
    return rescaling(values.mean(axis=0), spread(values))
