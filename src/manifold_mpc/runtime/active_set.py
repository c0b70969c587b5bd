"""Projecting a batch of points on polyhedra, by Goldfarb and Idnani's dual active-set method.

export/c/projection.active_set.j2 is the same algorithm in C.
"""

import numpy as np

TOLERANCE = 1e-12  # of the distance by which a point may lie outside a constraint
_POLICY_TOLERANCE = 1e-10  # the same for a whole policy, whose rows are worse conditioned
_EPSILON = np.finfo(float).eps


def max_steps(inputs: int) -> int:
    """Returns the limit on the steps of one solve. Each step adds or drops one constraint."""
    return 10 * (inputs + 1)


def nearest(
    values: np.ndarray, normals: np.ndarray, low: np.ndarray, high: np.ndarray, penalty: float
) -> np.ndarray:
    """Returns the shortest d within `low` and `high` for which `values + normals @ d <= 0`.

    Where there is none, d minimizes (|d|^2 + t^2) / 2 + `penalty` t, with t the largest violation.
    The first axis of each argument is the batch, and each normal has length one or zero.
    """
    count, rows, n = normals.shape
    # The unknowns are d and t. The rows are the constraints, the bounds on d, and t >= 0.
    all_values = np.hstack([values, -high, low, np.zeros((count, 1))])
    all_normals = np.zeros((count, rows + 2 * n + 1, n + 1))
    all_normals[:, :rows, :n], all_normals[:, :rows, n] = normals, -1
    all_normals[:, rows:-1, :n], all_normals[:, -1, n] = np.vstack([np.eye(n), -np.eye(n)]), -1
    with np.errstate(all="ignore"):
        w, solved = _solve(all_values, all_normals, penalty=np.inf)
        if not solved.all():
            w[~solved], _ = _solve(all_values[~solved], all_normals[~solved], penalty=penalty)
    return w[:, :n]


def least_distance(normals: np.ndarray, bounds: np.ndarray) -> np.ndarray | None:
    """Returns the shortest d with `normals @ d <= bounds`, or None if there is none."""
    length = np.linalg.norm(normals, axis=1)
    movable = length > 0
    if (bounds[~movable] < 0).any():
        return None
    values = np.append(-bounds[movable] / length[movable], 0)
    rows = np.pad(normals[movable] / length[movable, None], [(0, 1), (0, 1)])
    rows[:, -1] = -1
    if values.max() <= _POLICY_TOLERANCE:
        return np.zeros(normals.shape[1])
    with np.errstate(all="ignore"):
        (w,), (solved,) = _solve(values[None], rows[None], np.inf, _POLICY_TOLERANCE)
    return w[:-1] if solved else None


def _solve(
    values: np.ndarray, normals: np.ndarray, penalty: float, tolerance: float = TOLERANCE
) -> tuple[np.ndarray, np.ndarray]:
    """Minimizes |w|^2 / 2 + `penalty` t for w = (d, t), and tells which problems were solved.

    It starts at w = 0, where only the last row, t >= 0, is active. It then moves towards the most
    violated constraint, and drops each active one whose multiplier reaches zero on the way.
    """
    count, _, size = normals.shape
    solution, solved = np.zeros((count, size)), np.zeros(count, bool)
    # The active normals and their pseudoinverse, with a row of zeros for each unused place.
    active, inverse = np.zeros((2, count, size, size))
    active[:, 0, -1] = inverse[:, 0, -1] = -1
    w, multipliers = np.zeros((2, count, size))
    multipliers[:, 0] = penalty
    entering, entering_multiplier = values.argmax(axis=1), np.zeros(count)
    unfinished = each = np.arange(count)
    violation = values[each, entering]
    for _ in range(max_steps(size - 1)):
        normal = normals[each, entering]
        shares, direction = _decompose(normal, active, inverse)
        unused = np.count_nonzero(active, axis=2) == 0
        length = np.einsum("kj,kj->k", direction, direction)
        independent = (length > _EPSILON) & unused.any(axis=1)
        limits = np.where(shares > _EPSILON, multipliers / shares, np.inf)
        full_step, partial_step = np.where(independent, violation / length, np.inf), limits.min(1)
        adds, step = full_step <= partial_step, np.minimum(full_step, partial_step)
        infeasible = np.isinf(step)
        step[infeasible] = 0
        w = w - (step * independent)[:, None] * direction
        multipliers = np.maximum(multipliers - step[:, None] * shares, 0)
        entering_multiplier = entering_multiplier + step

        # Adding a row and dropping one both change the pseudoinverse by a matrix of rank one.
        place = np.where(adds, unused.argmax(axis=1), limits.argmin(axis=1))
        row = np.where(adds[:, None], direction, inverse[each, place])
        weights = np.where(adds[:, None], shares, np.einsum("kij,kj->ki", inverse, row))
        row /= np.einsum("kj,kj->k", row, row)[:, None]
        inverse -= weights[:, :, None] * row[:, None]
        inverse[each, place] = np.where(adds[:, None], row, 0)
        active[each, place] = np.where(adds[:, None], normal, 0)
        multipliers[each, place] = np.where(adds, entering_multiplier, 0)
        entering_multiplier[adds] = 0

        violations = values + (normals @ w[:, :, None])[:, :, 0]
        entering = np.where(adds, violations.argmax(axis=1), entering)
        violation = violations[each, entering]
        done = adds & (violation <= tolerance * (1 + np.abs(w).sum(axis=1)))
        solution[unfinished], solved[unfinished] = w, done
        if not (more := ~(done | infeasible)).all():
            if not more.any():
                break
            unfinished, values, normals, w = unfinished[more], values[more], normals[more], w[more]
            active, inverse, multipliers = active[more], inverse[more], multipliers[more]
            entering, entering_multiplier = entering[more], entering_multiplier[more]
            violation, each = violation[more], np.arange(len(w))
    return solution, solved


def _decompose(
    normal: np.ndarray, active: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a normal's coefficients on the active normals, and its part orthogonal to them."""
    shares, direction = np.zeros(normal.shape), normal
    for _ in range(2):  # the second pass removes the rounding error of the first
        correction = np.einsum("kij,kj->ki", inverse, direction)
        shares = shares + correction
        direction = direction - np.einsum("ki,kij->kj", correction, active)
    return shares, direction
