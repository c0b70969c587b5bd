"""The maximum of a piecewise cubic, and linear bounds on it.

A curve of n pieces is given by 3 n + 1 values: those at the ends and the thirds of each piece.
"""

import casadi as ca
import numpy as np

_THIRDS = np.linspace(0, 1, 4)
_TO_POWERS = np.linalg.inv(np.vander(_THIRDS, increasing=True))
_TO_BERNSTEIN = np.array([[6, 0, 0, 0], [-5, 18, -9, 2], [2, -9, 18, -5], [0, 0, 0, 6]]) / 6
_PLACES = 4096  # at which a piece's maximum may lie
_TINY = 1e-30


def interpolation(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Returns the matrix that takes the values of pieces with these edges to those at `times`."""
    pieces = np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2)
    places = (times - edges[pieces]) / np.diff(edges)[pieces]
    matrix = np.zeros((len(times), 3 * len(edges) - 2))
    columns = 3 * pieces[:, None] + np.arange(4)
    np.put_along_axis(matrix, columns, np.vander(places, 4, increasing=True) @ _TO_POWERS, axis=1)
    return np.where(abs(matrix) < 1e-12, 0.0, matrix)


def subdivided(edges: np.ndarray, parts: int) -> np.ndarray:
    """Returns the edges that result from cutting each piece into equal parts."""
    count = len(edges) - 1
    return np.interp(np.arange(count * parts + 1) / parts, np.arange(count + 1), edges)


def control_points(values: ca.SX, parts: int) -> ca.SX:
    """Returns the Bezier control points of the curve, after cutting each piece into `parts`.

    They are linear in the values, and the curve nowhere exceeds the largest of them. The first and
    the last are the ends of the curve.
    """
    edges = np.arange(values.numel() // 3 + 1.0)
    finer = interpolation(edges, subdivided(edges, 3 * parts))
    pieces = [_TO_BERNSTEIN[1:] @ finer[k : k + 4] for k in range(0, len(finer) - 1, 3)]
    return ca.sparsify(ca.DM(np.vstack([finer[:1], *pieces])), 1e-12) @ values


def maximum(values: ca.SX) -> ca.SX:
    """Returns the maximum of the curve."""
    peak = values[0]
    for k in range(0, values.numel() - 1, 3):
        _, b, c, d = ca.vertsplit(ca.DM(_TO_POWERS) @ (values[k : k + 4] - values[k]))
        # The root of b + 2 c s + 3 d s^2 at which the curvature is negative, without cancellation.
        root = ca.sqrt(ca.fmax(c * c - 3 * b * d, 0))
        s = ca.if_else(c <= 0, b / (root - c + _TINY), (c + root) / ca.fmax(-3 * d, _TINY))
        # The place of a maximum does not enter its derivative, and rounding keeps it out.
        s = ca.floor(ca.fmin(ca.fmax(s, 0), 1) * _PLACES + 0.5) / _PLACES
        peak = ca.fmax(peak, ca.fmax(values[k] + s * (b + s * (c + s * d)), values[k + 3]))
    return peak
