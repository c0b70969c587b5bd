"""The range that an MPC's inputs really take, estimated without solving it.

Bounds can say little about that: a side may be open, or written large to mean "no limit".
"""

import casadi as ca
import numpy as np

from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.formulation import Formulation

_TRUSTED = 10  # a bound within this many sizes of the estimated inputs is taken as it is
_INPUT_CHANGES = 10.0 ** np.arange(-15, 16, 0.5)
_POINTS = 9


def typical_input_ranges(
    model: Formulation, x: np.ndarray, p: np.ndarray, drawn: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the lowest and highest typical value of each input at the states `x`."""
    inputs = list(model.problem.inputs.values())
    low, high = np.array(
        [entry.sample or (model.low[i], model.high[i]) for i, entry in enumerate(inputs)], float
    ).T
    # Where the previous input is `drawn` from the bounds, the inputs follow it there.
    pairs = zip(inputs, model.problem.depths.values(), strict=True)
    given = np.array([bool(entry.sample or depth) or drawn for entry, depth in pairs])
    if given.all():
        return low, high
    neutral = np.clip(0.0, low, high)
    with np.errstate(all="ignore"):
        for_plant, for_cost, constrained = _effects(
            model, x, p, neutral, np.where(high - neutral >= neutral - low, 1, -1)
        )
        unit = np.fmin(np.where(np.isnan(for_plant), for_cost, for_plant), high - low)
        unit[~(np.isfinite(unit) & (unit > 0))] = 1.0
        about = np.clip(neutral, low + 0.01 * unit, high - 0.01 * unit)  # sqrt(u) is singular at 0
        wanted = np.clip(_unconstrained(model, x, p, about, unit), low, high)
        wanted = np.where(np.isfinite(wanted), wanted, neutral)
        # The approximation misses constraints, and effects that only begin far from zero. Where no
        # constraint asks for more, inputs shrink in proportion to their quadratic weight.
        floor = unit * np.fmin(1.0, for_cost / unit) ** (1 if constrained else 2)
    least, most = wanted.min(axis=0), wanted.max(axis=0)
    size = np.maximum(most - least, floor)
    middle = (least + most) / 2
    least = np.where(given | (low >= least - _TRUSTED * size), low, middle - size / 2)
    most = np.where(given | (high <= most + _TRUSTED * size), high, middle + size / 2)
    return least, np.maximum(most, np.minimum(least + size, high))


def _half_ranges(model: Formulation) -> np.ndarray:
    return np.ptp(model.box[:, : model.n_x], axis=0) / 2


def _effects(
    model: Formulation, x: np.ndarray, p: np.ndarray, neutral: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Returns the change of each input that matters to the plant, and that which matters to the
    cost.

    The first takes a state or a constraint across its range in one step, and the second costs as
    much as the states do. The last result says whether any constraint is violated or nearly active
    in the box.
    """
    n, excess = model.n_x, [row.excess for row in model.rows]
    function = model.function("values", *model.equations.values(), *excess, model.stage_cost)
    u = np.tile(neutral, (len(x), 1))
    base = rowwise(function, x, u, p)
    sizes = np.nan_to_num(np.ptp(base, axis=0) / 2, posinf=0)
    constrained = (base[:, n:-1].max(axis=0) >= -2 * sizes[n:-1]).any()
    sizes[:n] = _half_ranges(model) / ((model.problem.dt or 1.0) if model.problem.ode else 1.0)
    ends = rowwise(model.function("terminal", model.terminal_cost), x, u, p)
    sizes[-1] += np.nan_to_num(np.ptp(ends) / 2, posinf=0) / model.horizon
    sizes[sizes == 0] = np.inf

    x, u, p, base = (np.tile(each[:_POINTS], (len(_INPUT_CHANGES), 1)) for each in (x, u, p, base))
    for_plant, for_cost = np.empty((2, model.n_u))
    for i, side in enumerate(sides):
        changed = u.copy()
        changed[:, i] += side * np.repeat(_INPUT_CHANGES, _POINTS)
        effect = np.abs(rowwise(function, x, changed, p) - base) / sizes
        effect = effect.reshape(len(_INPUT_CHANGES), _POINTS, -1)
        for_plant[i] = _reaching_one(np.median(np.fmax.reduce(effect[..., :-1], axis=2), axis=1))
        for_cost[i] = _reaching_one(np.median(effect[..., -1], axis=1))
    return for_plant, for_cost, bool(constrained) or any(row.equality for row in model.rows)


def _reaching_one(effect: np.ndarray) -> float:
    """The input change whose effect reaches one, or half its maximum; NaN if it has no effect."""
    goal = min(1.0, np.nan_to_num(effect).max() / 2)
    k = int(np.argmax(effect >= goal))
    if not k or not effect[k - 1] > 0:
        return _INPUT_CHANGES[k] if k else np.nan
    between = slice(k - 1, k + 1)
    return float(
        np.exp(np.interp(np.log(goal), np.log(effect[between]), np.log(_INPUT_CHANGES[between])))
    )


def _unconstrained(
    model: Formulation, x: np.ndarray, p: np.ndarray, u: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """The first input of the linear-quadratic problem that approximates the MPC at each state.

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
    # Damping bounds the input where the cost has no curvature, or hardly any.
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
