"""Projecting a whole policy on linear constraints, and on quadratic ones for its first input."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.runtime.active_set import least_distance


@dataclass(frozen=True)
class FeasibleSet:
    """The policies that satisfy every hard constraint. Its field names are in saved files.

    The linear constraints are `rows @ v <= 0`, with v = [1, x*, u_0, u_1, ...]. Each Q of
    `quadratics` adds w' Q w <= 0, with w = [1, x*, u_0]. It is strictly convex in the single input
    u_0, and so confines that to an interval.
    """

    rows: np.ndarray
    quadratics: np.ndarray
    scale: np.ndarray
    """The scale of each control input: distance is measured in these units."""

    def project(self, x: np.ndarray, policy: np.ndarray) -> np.ndarray | None:
        """Returns the nearest feasible policy, or None if there is none."""
        known = np.concatenate([[1.0], x])
        normals = self.rows[:, len(known) :]
        bounds = -self.rows[:, : len(known)] @ known
        # A row that no input affects may be violated only by its own rounding error.
        rounding = 1e-9 * np.abs(self.rows[:, : len(known)]) @ np.abs(known)
        bounds = np.where(normals.any(axis=1), bounds, bounds + rounding)
        for form in self.quadratics:
            centre = -form[-1, :-1] @ known / form[-1, -1]
            squared = centre**2 - known @ form[:-1, :-1] @ known / form[-1, -1]
            if squared < -1e-12 * self.scale[0] ** 2:
                return None
            radius = np.sqrt(max(squared, 0.0))
            first = np.eye(1, policy.size)
            normals = np.vstack([normals, first, -first])
            bounds = np.append(bounds, [radius + centre, radius - centre])
        step = least_distance(normals * self.scale, bounds - normals @ policy.ravel())
        return None if step is None else policy + (step * self.scale).reshape(policy.shape)
