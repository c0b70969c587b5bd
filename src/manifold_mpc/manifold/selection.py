"""Telling new directions from harmonics of earlier eigenvectors (Dsilva et al.)."""

import numpy as np
from scipy.spatial.distance import cdist, pdist

from manifold_mpc.seeds import thin

_RIDGE = 1e-3  # on the slopes, in squared bandwidths: keeps isolated points from extrapolating


def residuals(vectors: np.ndarray, most: int | None = 1500) -> np.ndarray:
    """Returns each column's relative leave-one-out error in a local linear fit on earlier ones.

    A value near one means a new direction, and one near zero a function of the earlier columns. At
    most `most` rows are used.
    """
    vectors = vectors[thin(len(vectors), most)]
    result = [1.0]
    for k in range(1, vectors.shape[1]):
        error = vectors[:, k] - _leave_one_out(vectors[:, :k], vectors[:, k])
        result.append(float(np.linalg.norm(error) / np.linalg.norm(vectors[:, k])))
    return np.array(result)


def _leave_one_out(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    distances = pdist(x)
    x = x / (np.median(distances[distances > 1e-9 * distances.max()]) / 3)
    squared = cdist(x, x, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    weights = np.exp(squared.min(axis=1, keepdims=True) - squared)
    weights /= weights.sum(axis=1, keepdims=True)
    count, k = x.shape
    mean_x, mean_y = weights @ x, weights @ y
    second = (weights @ (x[:, :, None] * x[:, None, :]).reshape(count, -1)).reshape(count, k, k)
    covariance = second - mean_x[:, :, None] * mean_x[:, None, :] + _RIDGE * np.eye(k)
    cross = weights @ (x * y[:, None]) - mean_x * mean_y[:, None]
    slopes = np.linalg.solve(covariance, cross[:, :, None])[:, :, 0]
    return mean_y + np.sum(slopes * (x - mean_x), axis=1)


def select(residual: np.ndarray, count: int, threshold: float | None = None) -> np.ndarray:
    """Returns the indices of the eigenvectors to keep, in ascending order.

    These are the ones whose residual is above `threshold` or, without one, the first and the `count
    - 1` others with the largest residuals.
    """
    if threshold is not None:
        return np.flatnonzero(residual > threshold)
    return np.sort(np.append(0, 1 + np.argsort(-residual[1:], kind="stable")[: count - 1]))
