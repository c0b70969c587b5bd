"""The nearest policy that keeps linear constraints, and quadratic ones on a single first move."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class FeasibleSet:
    """Over v = [1, x*, the policy's moves in order]: `rows @ v <= 0`, and w' Q w <= 0.

    Each Q of `quadratics` acts on w = [1, x*, u_0] and is strictly convex in u_0, so that it
    confines the first move to an interval.
    """

    rows: np.ndarray
    quadratics: np.ndarray
    scale: np.ndarray
    """The size of each move: distance is measured in these units."""

    def project(self, x: np.ndarray, policy: np.ndarray) -> np.ndarray | None:
        """The nearest feasible policy, or None if there is none."""
        known = np.concatenate([[1.0], x])
        normals, room = self.rows[:, len(known) :], -self.rows[:, : len(known)] @ known
        # No move changes such a row, so only rounding in its own terms can be forgiven.
        rounding = 1e-9 * np.abs(self.rows[:, : len(known)]) @ np.abs(known)
        room = np.where(normals.any(axis=1), room, room + rounding)
        for form in self.quadratics:
            centre = -form[-1, :-1] @ known / form[-1, -1]
            squared = centre**2 - known @ form[:-1, :-1] @ known / form[-1, -1]
            if squared < -1e-12 * self.scale[0] ** 2:
                return None
            radius, first = np.sqrt(max(squared, 0.0)), np.eye(1, policy.size)
            normals = np.vstack([normals, first, -first])
            room = np.append(room, [radius + centre, radius - centre])
        step = least_distance(normals * self.scale, room - normals @ policy.ravel())
        return None if step is None else policy + (step * self.scale).reshape(policy.shape)


def least_distance(normals: np.ndarray, room: np.ndarray) -> np.ndarray | None:
    """The shortest d with `normals @ d <= room`, or None if no d meets them all.

    This is Goldfarb and Idnani's dual active-set method for an identity Hessian. It starts from
    d = 0 and adds the most violated row, dropping rows whose multiplier would turn negative. It
    ends in finitely many steps, where Dykstra's method only converges.
    """
    length = np.linalg.norm(normals, axis=1)
    movable = length > 0
    if (room[~movable] < 0).any():
        return None
    normals, room = normals[movable] / length[movable, None], room[movable] / length[movable]
    d, multipliers = np.zeros(normals.shape[1]), np.empty(0)
    active: list[int] = []
    for _ in range(20 * len(room) + 1):
        excess = normals @ d - room
        if excess.max(initial=0) <= 1e-10 * (1 + np.abs(d).max()):
            return d
        new, gained = int(excess.argmax()), 0.0
        while True:
            shares = np.linalg.lstsq(normals[active].T, normals[new], rcond=None)[0]
            direction = normals[new] - normals[active].T @ shares
            free = direction @ direction
            full = (normals[new] @ d - room[new]) / free if free > 1e-20 else np.inf
            limits = np.full(len(active) + 1, np.inf)
            np.divide(multipliers, shares, out=limits[:-1], where=shares > 1e-12)
            blocking = int(limits.argmin())
            size = min(full, limits[blocking])
            if np.isinf(size):
                return None
            d, multipliers, gained = (
                d - size * direction,
                multipliers - size * shares,
                gained + size,
            )
            if size == full:
                active, multipliers = [*active, new], np.append(multipliers, gained)
                break
            del active[blocking]
            multipliers = np.delete(multipliers, blocking)
    return None
