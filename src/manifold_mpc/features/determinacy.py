"""Checking that x* determines the policy: close points must have similar control inputs."""

import numpy as np
from scipy.spatial import KDTree

from manifold_mpc.features.conditioning import condition
from manifold_mpc.numerics import spread
from manifold_mpc.runtime.layers import apply
from manifold_mpc.seeds import thin


def unexplained(x: np.ndarray, u: np.ndarray, trajectory: np.ndarray) -> float:
    """Returns the share of the inputs' variance that remains between the closest pairs of rows.

    Pairs from one trajectory are passed over: they agree in whatever x* leaves out, too. Both
    plain and conditioned distances are tried, since either can make far points look close.
    """
    rows = thin(len(x), 4000)
    x, u = x[rows] / spread(x), u[rows] / spread(u)
    trajectory = trajectory[rows] if len(np.unique(trajectory)) >= 5 else rows
    shares = []
    for points in (x, apply(condition(x), x)):
        distance, index = KDTree(points).query(points, k=min(30, len(x)))
        distance[trajectory[index] == trajectory[:, None]] = np.inf
        partner = index[np.arange(len(x)), distance.argmin(axis=1)]
        closest = distance.min(axis=1) <= np.sort(distance.min(axis=1))[len(x) // 2]
        shares.append(np.mean((u - u[partner])[closest] ** 2, axis=0).max() / 2)
    return float(min(shares))


def warnings(x: np.ndarray, points: np.ndarray, u: np.ndarray, trajectory: np.ndarray) -> list[str]:
    """Returns a warning if x* does not seem to determine the first control input `u`.

    Sparse sampling leaves variance too, so x* is compared with the full state in `points`.
    """
    share = unexplained(x, u, trajectory)
    is_state = x.shape == points.shape and np.array_equal(x, points)
    if share < (0.25 if is_state else max(0.05, 3 * unexplained(points, u, trajectory))):
        return []
    return [
        f"x* does not seem to determine the policy: between its closest points, {share:.0%} of the "
        "first control input's variance remains. Add the variables that are missing, or sample "
        "more densely."
    ]
