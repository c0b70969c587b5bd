"""Whether x* determines the policy: do points that are close in x* have like first moves?"""

import numpy as np
from scipy.spatial import KDTree

from manifold_mpc.features.conditioning import condition
from manifold_mpc.numerics import spread
from manifold_mpc.runtime.layers import apply
from manifold_mpc.seeds import thin


def unexplained(x: np.ndarray, moves: np.ndarray, trajectory: np.ndarray) -> float:
    """The share of the moves' variance that is left between the closest pairs of rows.

    Pairs from one trajectory are passed over: they agree in whatever x* leaves out, too. Both
    plain and conditioned distances are tried, since either can make far points look close.
    """
    rows = thin(len(x), 4000)
    x, moves = x[rows] / spread(x), moves[rows] / spread(moves)
    trajectory = trajectory[rows] if len(np.unique(trajectory)) >= 5 else rows
    shares = []
    for points in (x, apply(condition(x), x)):
        distance, index = KDTree(points).query(points, k=min(30, len(x)))
        distance[trajectory[index] == trajectory[:, None]] = np.inf
        partner = index[np.arange(len(x)), distance.argmin(axis=1)]
        closest = distance.min(axis=1) <= np.sort(distance.min(axis=1))[len(x) // 2]
        shares.append(np.mean((moves - moves[partner])[closest] ** 2, axis=0).max() / 2)
    return float(min(shares))


def warnings(
    x: np.ndarray, points: np.ndarray, moves: np.ndarray, trajectory: np.ndarray
) -> list[str]:
    """Sparse sampling leaves variance too, so x* is judged against the full state."""
    share = unexplained(x, moves, trajectory)
    is_state = x.shape == points.shape and np.array_equal(x, points)
    if share < (0.25 if is_state else max(0.05, 3 * unexplained(points, moves, trajectory))):
        return []
    return [
        f"x* does not seem to determine the policy: between its closest points, {share:.0%} of the "
        "first move's variance remains. Add the variables that are missing, or sample more densely."
    ]
