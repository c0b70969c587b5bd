"""The nearest move that keeps constraints which are linear or convex quadratic in it.

export/projection.py is the same algorithm in C.
"""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.runtime import tape
from manifold_mpc.runtime.tape import Tape

FEASIBILITY_TOLERANCE = 1e-6  # of a constraint's size
ITERATIONS = 50
SLACK_PENALTY = 1e4  # of breaking the constraints, against the squared distance
MAX_DISTANCE = 1e3  # a constraint further from the move than this many half-ranges is put there


@dataclass(frozen=True)
class InputSet:
    """Constraint i is c_i + b_i' s + s' A_i s <= 0, in its size, for the scaled move s.

    The numbers of each, [c, b, A], are `weights` times the `used` values of a tape. A is left out
    if no constraint is quadratic.
    """

    tape: np.ndarray
    constants: np.ndarray
    used: np.ndarray
    weights: np.ndarray
    """(constraints, numbers, used)."""
    centre: np.ndarray
    scale: np.ndarray

    @property
    def coefficients(self) -> Tape:
        """The function from x* to c, b and A of each constraint in turn."""
        rows, terms, used = self.weights.shape
        return Tape(self.tape, self.constants, self.used, self.weights.reshape(rows * terms, used))

    def project(
        self, x: np.ndarray, move: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For rows of x* and of moves within `low` and `high`: the moves, and which are feasible.

        Where no move keeps all constraints, it is the one that breaks the worst of them least.
        """
        count, n = move.shape
        values = tape.run(self.tape, self.constants, x)[self.used]
        rows, numbers, _ = self.weights.shape
        with np.errstate(all="ignore"):
            table = (values.T @ self.weights.reshape(rows * numbers, -1).T).reshape(
                count, rows, numbers
            )
            c, b, s = table[:, :, 0], table[:, :, 1 : 1 + n], (move - self.centre) / self.scale
            a = table[:, :, 1 + n :].reshape(count, rows, n, n) if numbers > 1 + n else None
            c, b = _at(c, b, a, s)
        defined = np.isfinite(table).all(axis=(1, 2)) & np.isfinite(c).all(axis=1)
        worst = np.where(defined, c.max(axis=1), np.inf)
        todo = np.flatnonzero(defined & (worst > 0))
        if todo.size:
            c, b, a = c[todo], b[todo], None if a is None else a[todo]
            low, high = (np.broadcast_to(side, move.shape)[todo] for side in (low, high))
            room = (low - move[todo]) / self.scale, (high - move[todo]) / self.scale
            d = _on_a_line(c, b, a, *room) if n == 1 else np.full((len(todo), n), np.nan)
            if (rest := np.isnan(d[:, 0])).any():
                bends = None if a is None else a[rest]
                d[rest] = _nearest(c[rest], b[rest], bends, room[0][rest], room[1][rest])
            moved = np.clip(move[todo] + np.nan_to_num(d) * self.scale, low, high)
            worst[todo] = _at(c, b, a, (moved - move[todo]) / self.scale)[0].max(axis=1)
            move = move.copy()
            move[todo] = moved
        return move, worst <= FEASIBILITY_TOLERANCE


def _at(
    c: np.ndarray, b: np.ndarray, a: np.ndarray | None, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The constraints' values and gradients."""
    if a is None:
        return c + np.einsum("kij,kj->ki", b, d), b
    bent = np.einsum("kijl,kl->kij", a, d)
    return c + np.einsum("kij,kj->ki", b + bent, d), b + 2 * bent


def _on_a_line(
    c: np.ndarray, b: np.ndarray, a: np.ndarray | None, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """For a single input, each constraint is an interval. NaN where they have no common point."""
    b = b[:, :, 0]
    with np.errstate(all="ignore"):
        root = np.sqrt(b * b - (0 if a is None else 4 * a[:, :, 0, 0] * c))
        ends = np.where(c > 0, -2 * c / (b + np.copysign(root, b)), 0)
        d = np.take_along_axis(ends, np.abs(ends).argmax(axis=1)[:, None], axis=1)
        kept = (
            (_at(c, b[:, :, None], a, d)[0].max(axis=1, keepdims=True) < 1e-10)
            & (low <= d)
            & (d <= high)
        )
    return np.where(kept, d, np.nan)


def _nearest(
    c: np.ndarray, b: np.ndarray, a: np.ndarray | None, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Minimizes |d|^2 / 2 + SLACK_PENALTY t, with d in bounds and each constraint <= t, t >= 0.

    A primal-dual interior-point method treats linear and quadratic constraints alike, has no cases
    for degenerate ones, and ends within ITERATIONS steps of equal work.
    """
    count, rows, n = b.shape
    norm = np.sqrt((b**2).sum(axis=2) + (0 if a is None else (a**2).sum(axis=(2, 3))))
    movable = norm > 1e-9 * np.abs(c)
    factor = np.divide(1, norm, out=np.zeros_like(norm), where=movable)
    # The unknowns are d and t. The rows are the constraints, the bounds on d, and t >= 0.
    value = np.hstack([np.where(movable, c * factor, -1), -high, low, np.zeros((count, 1))])
    value = np.clip(value, -MAX_DISTANCE, MAX_DISTANCE)
    slope = np.zeros((count, rows + 2 * n + 1, n + 1))
    slope[:, :rows, :n], slope[:, :rows, n] = b * factor[:, :, None], -1
    slope[:, rows:-1, :n], slope[:, -1, n] = np.vstack([np.eye(n), -np.eye(n)]), -1
    a = None if a is None else a * factor[:, :, None, None]
    w = np.zeros((count, n + 1))
    w[:, n] = 1 + value[:, :rows].max(axis=1, initial=0)
    slack = np.maximum(-value - slope[:, :, n] * w[:, n:], 1)
    dual, curvature = SLACK_PENALTY / (rows + 1) / slack, np.diag([*[1.0] * n, 0.0])
    found, going = np.zeros((count, n)), np.arange(count)
    for _ in range(ITERATIONS):
        g, jacobian, hessian = value + np.einsum("kij,kj->ki", slope, w), slope, curvature
        if a is not None:
            bent, jacobian = np.einsum("kijl,kl->kij", a, w[:, :n]), slope.copy()
            g[:, :rows] += np.einsum("kij,kj->ki", bent, w[:, :n])
            jacobian[:, :rows, :n] += 2 * bent
            hessian = np.tile(curvature, (len(w), 1, 1))
            hessian[:, :n, :n] += 2 * np.einsum("ki,kijl->kjl", dual[:, :rows], a)
        residual, gap = g + slack, (slack * dual).mean(axis=1, keepdims=True)
        pulled = (0.1 * gap + dual * residual) / slack
        gradient = np.hstack([w[:, :n], np.full((len(w), 1), SLACK_PENALTY)])
        matrix = hessian + (jacobian * (dual / slack)[:, :, None]).swapaxes(1, 2) @ jacobian
        step = _solve(matrix, -gradient - np.einsum("kij,ki->kj", jacobian, pulled))
        slack_step = -residual - np.einsum("kij,kj->ki", jacobian, step)
        dual_step = (0.1 * gap - dual * slack_step) / slack - dual
        closing = np.maximum((-slack_step / slack).max(axis=1), (-dual_step / dual).max(axis=1))
        size = 1 / np.maximum(closing / 0.99, 1)[:, None]
        w, slack, dual = w + size * step, slack + size * slack_step, dual + size * dual_step
        found[going] = w[:, :n]
        more = (gap[:, 0] > 1e-10) | (np.abs(residual).max(axis=1) > 1e-9)
        if not more.all():
            going, w, slack, dual, value, slope = (
                v[more] for v in (going, w, slack, dual, value, slope)
            )
            a = None if a is None else a[more]
            if not going.size:
                break
    return found


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By elimination without pivoting. A pivot that rounding has eaten stops its own unknown."""
    size = right.shape[1]
    least = 1e-15 * np.diagonal(matrix, axis1=1, axis2=2)
    for i in range(size):
        matrix[:, i, i] = np.where(matrix[:, i, i] > least[:, i], matrix[:, i, i], 1e64)
        shares = matrix[:, i + 1 :, i] / matrix[:, i, i, None]
        matrix[:, i + 1 :] -= shares[:, :, None] * matrix[:, i, None]
        right[:, i + 1 :] -= shares * right[:, i, None]
    for i in reversed(range(size)):
        right[:, i] -= (matrix[:, i, i + 1 :] * right[:, i + 1 :]).sum(axis=1)
        right[:, i] /= matrix[:, i, i]
    return right
