"""The range that an MPC's moves really take, estimated without solving it.

Bounds can say little about that: a side may be open, or written large to mean "no limit".
"""

import casadi as ca
import numpy as np

from manifold_mpc.mpc.model import Model, rowwise

_TRUSTED = 10  # a bound within this many sizes of the estimated moves is taken as it is
_LADDER = 10.0 ** np.arange(-15, 16)


def usual_moves(model: Model, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest usual value of each input, given states and references of the box."""
    inputs = list(model.problem.inputs.values())
    low, high = np.array(
        [entry.sample or (model.low[i], model.high[i]) for i, entry in enumerate(inputs)], float
    ).T
    # Where the previous input is drawn from the bounds, the moves follow it there.
    given = np.array([bool(entry.sample) or model.problem.previous_input for entry in inputs])
    if given.all():
        return low, high
    rest = np.clip(0.0, low, high)
    with np.errstate(all="ignore"):
        width = high - low
        push = _push(model, x[:16], p[:16], rest, low, high)
        unit = np.fmin(push, width)
        unit[~(np.isfinite(unit) & (unit > 0))] = 1.0
        about = np.clip(rest, low + 0.01 * unit, high - 0.01 * unit)  # sqrt(u) has no slope at 0
        wanted = np.clip(_unconstrained(model, x, p, about, unit), low, high)
        wanted = np.where(np.isfinite(wanted), wanted, rest)
        # A constraint can ask for moves that the cost does not, and so can a cost of no curvature.
        floor = unit * np.where(
            _pressed(model, x, p, about) | (np.ptp(wanted, axis=0) == 0), 1, 1e-3
        )
    least, most = wanted.min(axis=0), wanted.max(axis=0)
    size = np.maximum(most - least, floor)
    middle = (least + most) / 2
    least = np.where(given | (low >= least - _TRUSTED * size), low, middle - size / 2)
    most = np.where(given | (high <= most + _TRUSTED * size), high, middle + size / 2)
    return least, np.maximum(most, np.minimum(least + size, high))


def _half_ranges(model: Model) -> np.ndarray:
    return np.ptp(model.box[:, : model.n_x], axis=0) / 2


def _push(
    model: Model, x: np.ndarray, p: np.ndarray, rest: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The change in each input that moves a state by half its range in one step; NaN if none."""
    per_step = (model.problem.dt or 1.0) if model.problem.ode else 1.0
    sizes = np.full(model.n_u, np.nan)
    count = len(_LADDER)
    x, p = np.tile(x, (count, 1)), np.tile(p, (count, 1))
    base = rowwise(model.dynamics, x, np.tile(rest, (len(x), 1)), p)
    for i in range(model.n_u):
        u = np.tile(rest, (len(x), 1))
        side = 1 if high[i] - rest[i] >= rest[i] - low[i] else -1
        u[:, i] += side * np.repeat(_LADDER, len(x) // count)
        change = np.abs(rowwise(model.dynamics, x, u, p) - base) * per_step / _half_ranges(model)
        effect = np.median(change.max(axis=1).reshape(count, -1), axis=1)
        goal = min(1.0, np.nan_to_num(effect).max() / 2)  # an actuator may saturate sooner
        if (k := int(np.argmax(effect >= goal))) and effect[k - 1] > 0:
            sizes[i] = 10 ** np.interp(
                np.log(goal), np.log(effect[k - 1 : k + 1]), np.log10(_LADDER[k - 1 : k + 1])
            )
        elif k:
            sizes[i] = _LADDER[k]
    return sizes


def _pressed(model: Model, x: np.ndarray, p: np.ndarray, u: np.ndarray) -> bool:
    """Whether some constraint is broken or near in the box."""
    rows = model.function("excess", *[row.excess for row in model.rows])
    excess = rowwise(rows, x, np.tile(u, (len(x), 1)), p)
    near = excess.max(axis=0) >= -np.ptp(excess, axis=0)
    return bool(near.any()) or any(row.equality for row in model.rows)


def _unconstrained(
    model: Model, x: np.ndarray, p: np.ndarray, u: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """The first move of the linear-quadratic problem that approximates the MPC's at each state.

    Curvature counts by its magnitude, so that each of these problems is convex.
    """
    n, m, horizon = model.n_x, model.n_u, min(model.horizon, 50)
    count = int(np.clip(1e8 / (horizon * (n + m) ** 3), 4, 64))
    points = x[:count], np.tile(u, (count, 1)), p[:count]
    v, scale = ca.vertcat(model.x, model.u), np.concatenate([_half_ranges(model), unit])

    def at(value: ca.SX) -> np.ndarray:
        table = rowwise(model.function("values", ca.vec(value.T)), *points)
        return np.nan_to_num(table, posinf=0, neginf=0).reshape(count, *value.shape)

    def form(cost: ca.SX) -> np.ndarray:
        """Twice the cost, on the scaled [change in x, change in u, 1]."""
        hessian, gradient = map(at, ca.hessian(cost, v))
        curvatures, directions = np.linalg.eigh(hessian * np.outer(scale, scale))
        matrix = np.zeros((count, n + m + 1, n + m + 1))
        matrix[:, :-1, :-1] = (directions * np.abs(curvatures)[:, None]) @ directions.swapaxes(1, 2)
        matrix[:, -1, :-1] = matrix[:, :-1, -1] = gradient[..., 0] * scale
        return matrix

    f = ca.vertcat(*model.equations.values())
    step = np.zeros((count, n + m + 1, n + m + 1))
    step[:, :n, :-1] = at(ca.jacobian(f, v)) * scale
    step[:, :n, -1] = at(f if model.problem.ode else f - model.x)[..., 0]
    step[:, :n] /= scale[:n, None]
    if model.problem.ode:  # the exponential, by squaring
        step = np.eye(n + m + 1) + step * (model.problem.dt or 1.0) / 2**24
        step = np.linalg.matrix_power(step, 2**24)
    step[:, n:-1], step[:, -1, -1] = 0.0, 1.0

    stage, to_go, own = form(model.stage_cost), form(model.terminal_cost), slice(n, -1)
    # Damping bounds the move where the cost has no curvature, or hardly any.
    damping = 1e-4 * np.maximum(abs(stage[:, :n]).max(axis=(1, 2)), abs(to_go).max(axis=(1, 2)))
    damping += 1e-12 * abs(stage).max(axis=(1, 2)) + 1e-300
    stage[:, own, own] += damping[:, None, None] * np.eye(m) + np.diag(model.step_weight * unit**2)
    try:
        for _ in range(horizon):
            total = stage + step.swapaxes(1, 2) @ to_go @ step
            gain = np.linalg.solve(total[:, own, own], total[:, own])
            to_go = total - total[:, :, own] @ gain
            to_go = (to_go + to_go.swapaxes(1, 2)) / 2
    except np.linalg.LinAlgError:
        return np.full((1, m), np.nan)
    return u - unit * gain[:, :, -1]
