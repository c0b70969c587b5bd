"""Diffusion maps (Coifman and Lafon), with a Nystrom extension from landmarks."""

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, eigsh
from scipy.spatial.distance import cdist

from manifold_mpc.errors import FitError
from manifold_mpc.seeds import thin

_DISCONNECTED = (
    "The diffusion kernel's graph is disconnected: some points are out of reach of all others. "
    "Raise `xi`, and `epsilon` with it, in this embedding's settings."
)


def diffusion_map(
    points: np.ndarray, count: int, alpha: float = 1.0, landmarks: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the leading non-constant eigenvalues and eigenvectors of the diffusion operator.

    The kernel is exp(-|a - b|^2), and `alpha` is the exponent of the density normalization. With
    more points than `landmarks`, the eigenvectors are computed on that many and extended to the
    others. Each eigenvector has a root mean square of one, and an arbitrary sign.
    """
    landmark_points = points[thin(len(points), landmarks)]
    kernel = _kernel(landmark_points, landmark_points)
    density = kernel.sum(axis=1) ** -alpha
    kernel *= density[:, None]
    kernel *= density
    root = np.sqrt(kernel.sum(axis=1))
    kernel /= root[:, None]  # similar to the Markov matrix, but symmetric
    kernel /= root
    # Taking the known eigenvector out leaves an eigenvalue of one only if the graph is split.
    kernel -= np.outer(root, root / (root @ root))
    values, vectors = _leading_eigenpairs(kernel, min(count, len(landmark_points) - 2))
    if values[0] > 1 - 1e-8:
        raise FitError(_DISCONNECTED)
    resolved = values > max(1e-13, 1e-11 * values[0])
    if not resolved.any():
        raise FitError("All points look alike to the kernel. Lower `xi` and `epsilon`.")
    values, vectors = values[resolved], vectors[:, resolved] / root[:, None]
    if len(landmark_points) < len(points):
        parts = np.array_split(points, -(-len(points) // 2000))
        vectors = (
            np.vstack([_markov_matrix(part, landmark_points, density) @ vectors for part in parts])
            / values
        )
    return values, vectors / np.sqrt(np.mean(vectors**2, axis=0))


def _kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    squared = cdist(a, b, "sqeuclidean")
    squared -= squared.min(axis=1, keepdims=True)  # cancels in a Markov row; avoids 0 / 0 far out
    return np.exp(np.negative(squared, out=squared), out=squared)


def _markov_matrix(
    points: np.ndarray, landmark_points: np.ndarray, density: np.ndarray
) -> np.ndarray:
    weights = _kernel(points, landmark_points) * density
    return weights / weights.sum(axis=1, keepdims=True)


def _leading_eigenpairs(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    if len(matrix) <= 500:
        values, vectors = np.linalg.eigh(matrix)
    else:
        start = np.random.default_rng(0).standard_normal(len(matrix))
        try:
            values, vectors = eigsh(matrix, count, which="LA", v0=start, maxiter=300)
        except ArpackNoConvergence:  # many eigenvalues crowd at one
            raise FitError(_DISCONNECTED) from None
    return values[::-1][:count], vectors[:, ::-1][:, :count]
