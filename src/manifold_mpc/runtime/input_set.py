"""Projecting a control input on constraints that are linear or convex quadratic in it.

export/c/projection.c.j2 is the same algorithm in C.
"""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.runtime import active_set
from manifold_mpc.runtime.expressions import tape
from manifold_mpc.runtime.expressions.tape import Tape

FEASIBILITY_TOLERANCE = 1e-6  # of a constraint's size
ITERATIONS = 50  # of the interior-point method
SLACK_PENALTY = 1e4  # on the largest violation, against the squared distance
MAX_DISTANCE = 1e3  # in half-ranges of an input: a constraint further away is moved this near


@dataclass(frozen=True)
class InputSet:
    """The control inputs that satisfy some hard constraints. Its field names are in saved files.

    Constraint i is c_i + b_i' s + s' A_i s <= 0, for the scaled input s = (u - centre) / scale. Its
    coefficients [c, b, A] are `weights` times the `used` values of a tape of x*. A is left out if
    no constraint is quadratic.
    """

    tape: np.ndarray
    constants: np.ndarray
    used: np.ndarray
    weights: np.ndarray
    """(constraints, coefficients, used)."""
    centre: np.ndarray
    scale: np.ndarray
    active_set: bool = True
    """Whether linear constraints use the active-set method. A file without this entry was validated
    with the interior-point method, whose result can differ by 1e-4 of a range, and keeps that."""

    @property
    def coefficients(self) -> Tape:
        """The function from x* to c, b and A of each constraint in turn."""
        rows, terms, used = self.weights.shape
        return Tape(self.tape, self.constants, self.used, self.weights.reshape(rows * terms, used))

    def project(
        self, x: np.ndarray, u: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the nearest control inputs within `low` and `high`, and which are feasible.

        Where no input satisfies all constraints, the result minimizes the largest violation.
        """
        count, n = u.shape
        values = tape.run(self.tape, self.constants, x)[self.used]
        rows, terms, _ = self.weights.shape
        with np.errstate(all="ignore"):
            table = (values.T @ self.coefficients.weights.T).reshape(count, rows, terms)
            c, b = table[:, :, 0], table[:, :, 1 : 1 + n]
            a = table[:, :, 1 + n :].reshape(count, rows, n, n) if terms > 1 + n else None
            # From here on, the constraints are functions of d, the scaled change of u.
            c, b = _at(c, b, a, (u - self.centre) / self.scale)
        defined = np.isfinite(table).all(axis=(1, 2)) & np.isfinite(c).all(axis=1)
        violation = np.where(defined, c.max(axis=1), np.inf)
        todo = np.flatnonzero(defined & (violation > 0))
        if todo.size:
            c, b, a = c[todo], b[todo], None if a is None else a[todo]
            low, high = (np.broadcast_to(side, u.shape)[todo] for side in (low, high))
            below, above = (low - u[todo]) / self.scale, (high - u[todo]) / self.scale
            d = _on_a_line(c, b, a, below, above) if n == 1 else np.full((len(todo), n), np.nan)
            if (left := np.isnan(d[:, 0])).any():
                a_left = None if a is None else a[left]
                d[left] = _nearest(
                    c[left], b[left], a_left, below[left], above[left], self.active_set
                )
            projected = np.clip(u[todo] + np.nan_to_num(d) * self.scale, low, high)
            violation[todo] = _at(c, b, a, (projected - u[todo]) / self.scale)[0].max(axis=1)
            u = u.copy()
            u[todo] = projected
        return u, violation <= FEASIBILITY_TOLERANCE


def _at(
    c: np.ndarray, b: np.ndarray, a: np.ndarray | None, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the constraints' values and gradients at d."""
    if a is None:
        return c + np.einsum("kij,kj->ki", b, d), b
    a_d = np.einsum("kijl,kl->kij", a, d)
    return c + np.einsum("kij,kj->ki", b + a_d, d), b + 2 * a_d


def _on_a_line(
    c: np.ndarray, b: np.ndarray, a: np.ndarray | None, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Projects a single input, whose constraints are intervals. NaN if they do not intersect."""
    b = b[:, :, 0]
    with np.errstate(all="ignore"):
        root = np.sqrt(b * b - (0 if a is None else 4 * a[:, :, 0, 0] * c))
        ends = np.where(c > 0, -2 * c / (b + np.copysign(root, b)), 0)
        d = np.take_along_axis(ends, np.abs(ends).argmax(axis=1)[:, None], axis=1)
        feasible = (
            (_at(c, b[:, :, None], a, d)[0].max(axis=1, keepdims=True) < 1e-10)
            & (low <= d)
            & (d <= high)
        )
    return np.where(feasible, d, np.nan)


def _nearest(
    c: np.ndarray,
    b: np.ndarray,
    a: np.ndarray | None,
    low: np.ndarray,
    high: np.ndarray,
    by_active_set: bool,
) -> np.ndarray:
    """Returns the shortest feasible d within its bounds, or else the one that violates least."""
    norm = np.einsum("kij,kij->ki", b, b) + (0 if a is None else (a**2).sum(axis=(2, 3)))
    norm = np.sqrt(norm)
    movable = norm > 1e-9 * np.abs(c)
    factor = np.divide(1, norm, out=np.zeros_like(norm), where=movable)
    c = np.clip(np.where(movable, c * factor, -1), -MAX_DISTANCE, MAX_DISTANCE)
    b = b * factor[:, :, None]
    low, high = np.maximum(low, -MAX_DISTANCE), np.minimum(high, MAX_DISTANCE)
    if a is None and by_active_set:
        return active_set.nearest(c, b, low=low, high=high, penalty=SLACK_PENALTY)
    a = np.zeros((*b.shape, b.shape[2])) if a is None else a * factor[:, :, None, None]
    return _interior_point(c, b, a, low=low, high=high)


def _interior_point(
    c: np.ndarray, b: np.ndarray, a: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Minimizes |d|^2 / 2 + SLACK_PENALTY t, with d in bounds and each constraint <= t, t >= 0.

    A primal-dual interior-point method treats linear and quadratic constraints alike, has no cases
    for degenerate ones, and ends within ITERATIONS steps of equal work.
    """
    count, rows, n = b.shape
    # The unknowns are d and t. The rows are the constraints, the bounds on d, and t >= 0.
    value = np.hstack([c, -high, low, np.zeros((count, 1))])
    linear = np.zeros((count, rows + 2 * n + 1, n + 1))
    linear[:, :rows, :n], linear[:, :rows, n] = b, -1
    linear[:, rows:-1, :n], linear[:, -1, n] = np.vstack([np.eye(n), -np.eye(n)]), -1
    w = np.zeros((count, n + 1))
    w[:, n] = 1 + value[:, :rows].max(axis=1, initial=0)
    slack = np.maximum(-value - linear[:, :, n] * w[:, n:], 1)
    dual = SLACK_PENALTY / (rows + 1) / slack
    curvature = np.diag([*[1.0] * n, 0.0])
    solution = np.zeros((count, n))
    unfinished = np.arange(count)
    for _ in range(ITERATIONS):
        g = value + np.einsum("kij,kj->ki", linear, w)
        a_d = np.einsum("kijl,kl->kij", a, w[:, :n])
        jacobian = linear.copy()
        g[:, :rows] += np.einsum("kij,kj->ki", a_d, w[:, :n])
        jacobian[:, :rows, :n] += 2 * a_d
        hessian = np.tile(curvature, (len(w), 1, 1))
        hessian[:, :n, :n] += 2 * np.einsum("ki,kijl->kjl", dual[:, :rows], a)
        residual = g + slack
        gap = (slack * dual).mean(axis=1, keepdims=True)
        scaled_residual = (0.1 * gap + dual * residual) / slack
        gradient = np.hstack([w[:, :n], np.full((len(w), 1), SLACK_PENALTY)])
        matrix = hessian + (jacobian * (dual / slack)[:, :, None]).swapaxes(1, 2) @ jacobian
        step = _solve(matrix, -gradient - np.einsum("kij,ki->kj", jacobian, scaled_residual))
        slack_step = -residual - np.einsum("kij,kj->ki", jacobian, step)
        dual_step = (0.1 * gap - dual * slack_step) / slack - dual
        closing = np.maximum((-slack_step / slack).max(axis=1), (-dual_step / dual).max(axis=1))
        size = 1 / np.maximum(closing / 0.99, 1)[:, None]
        w, slack, dual = w + size * step, slack + size * slack_step, dual + size * dual_step
        solution[unfinished] = w[:, :n]
        more = (gap[:, 0] > 1e-10) | (np.abs(residual).max(axis=1) > 1e-9)
        if not more.all():
            unfinished, w, slack, dual, value, linear, a = (
                v[more] for v in (unfinished, w, slack, dual, value, linear, a)
            )
            if not unfinished.size:
                break
    return solution


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solves by elimination without pivoting. An unknown whose pivot is lost to rounding is 0."""
    size = right.shape[1]
    min_pivot = 1e-15 * np.diagonal(matrix, axis1=1, axis2=2)
    for i in range(size):
        matrix[:, i, i] = np.where(matrix[:, i, i] > min_pivot[:, i], matrix[:, i, i], 1e64)
        multipliers = matrix[:, i + 1 :, i] / matrix[:, i, i, None]
        matrix[:, i + 1 :] -= multipliers[:, :, None] * matrix[:, i, None]
        right[:, i + 1 :] -= multipliers * right[:, i, None]
    for i in reversed(range(size)):
        right[:, i] -= (matrix[:, i, i + 1 :] * right[:, i + 1 :]).sum(axis=1)
        right[:, i] /= matrix[:, i, i]
    return right
