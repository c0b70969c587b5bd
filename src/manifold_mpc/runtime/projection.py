"""Projecting a whole policy on linear constraints, and on quadratic ones for its first input."""

from dataclasses import dataclass

import numpy as np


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


def least_distance(normals: np.ndarray, bounds: np.ndarray) -> np.ndarray | None:
    """Returns the shortest d with `normals @ d <= bounds`, or None if there is none.

    This is Goldfarb and Idnani's dual active-set method for an identity Hessian. It starts from
    d = 0 and adds the most violated row, dropping rows whose multiplier would turn negative. It
    ends in finitely many steps, where Dykstra's method only converges.
    """
    length = np.linalg.norm(normals, axis=1)
    movable = length > 0
    if (bounds[~movable] < 0).any():
        return None
    normals, bounds = normals[movable] / length[movable, None], bounds[movable] / length[movable]
    d = np.zeros(normals.shape[1])
    multipliers = np.empty(0)
    active: list[int] = []
    for _ in range(20 * len(bounds) + 1):
        violations = normals @ d - bounds
        if violations.max(initial=0) <= 1e-10 * (1 + np.abs(d).max()):
            return d
        new = int(violations.argmax())
        new_multiplier = 0.0
        while True:
            shares = np.linalg.lstsq(normals[active].T, normals[new], rcond=None)[0]
            direction = normals[new] - normals[active].T @ shares
            free = direction @ direction
            full = (normals[new] @ d - bounds[new]) / free if free > 1e-20 else np.inf
            limits = np.full(len(active) + 1, np.inf)
            np.divide(multipliers, shares, out=limits[:-1], where=shares > 1e-12)
            blocking = int(limits.argmin())
            size = min(full, limits[blocking])
            if np.isinf(size):
                return None
            d = d - size * direction
            multipliers = multipliers - size * shares
            new_multiplier += size
            if size == full:
                active, multipliers = [*active, new], np.append(multipliers, new_multiplier)
                break
            del active[blocking]
            multipliers = np.delete(multipliers, blocking)
    return None
