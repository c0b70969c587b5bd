"""The hard constraints that a move can be projected on, given x*."""

import casadi as ca
import numpy as np

from manifold_mpc.mpc import limits
from manifold_mpc.mpc.batch import batch
from manifold_mpc.mpc.degree import degree
from manifold_mpc.mpc.model import Model, rowwise
from manifold_mpc.mpc.plant import Plant
from manifold_mpc.mpc.scaling import Scaling
from manifold_mpc.runtime.moves import MoveSet
from manifold_mpc.runtime.tape import OPERATIONS

_CODES = {getattr(ca, f"OP_{name.upper()}"): code for code, name in enumerate(OPERATIONS)}
_CODES[ca.OP_CONSTPOW] = _CODES[ca.OP_POW]
_LONGEST = 1000  # operations for one constraint; more would cost more than the network does


def move_set(model: Model, variables: list[str]) -> tuple[MoveSet | None, list[int]]:
    """The set, and which of the model's rows it holds."""
    held, scaling = projectable(model, variables), Scaling(model)
    if not held:
        return None, []
    numbers, n_u = [each for parts in held.values() for each in parts], model.n_u
    width = 1 + n_u + n_u**2 * any(not each[1 + n_u :].is_zero() for each in numbers)
    stacked = ca.vertcat(*[each[:width] for each in numbers])
    recorded = _recorded(stacked, _x_star(model, variables), len(numbers))
    assert recorded
    tape, constants, weights = recorded
    used = np.flatnonzero(weights.any(axis=0))
    weights = weights[:, used].reshape(len(numbers), width, len(used))
    return MoveSet(tape, constants, used, weights, scaling.u_centre, scaling.u_scale), list(held)


def projectable(model: Model, variables: list[str]) -> dict[int, list[ca.SX]]:
    """By row, the numbers [c, b, A] of a `MoveSet`'s constraint; two such for an equality."""
    scaling, n_u, held = Scaling(model), model.n_u, {}
    if not model.rows:
        return {}
    known = [*model.problem.all_states, *model.problem.given]
    hidden = [model.scope[name] for name in known if name not in variables]
    sizes, s, after = limits.sizes(model, scaling), ca.SX.sym("s", n_u), ca.SX.sym("x", model.n_x)
    excess, truth = (
        model.excess(model.x, model.u, model.p, x)
        for x in (model.hand_over(_next_state(model), model.u, model.p), after)
    )
    error = batch([model.x, model.u, model.p, after], excess - truth)
    errors = np.abs(error(*scaling.probes, Plant(model)(*scaling.probes))) / sizes
    for i, row in enumerate(model.rows):
        if row.soft or (row.steps == "last" and model.horizon > 1) or (errors[:, i] > 1e-5).any():
            continue
        g = ca.substitute(excess[i], model.u, scaling.u_centre + scaling.u_scale * s) / sizes[i]
        if not 1 <= degree(g, s) <= 2 - row.equality or any(ca.depends_on(g, v) for v in hidden):
            continue
        hessian, gradient = ca.hessian(g, s)
        parts = ca.substitute(ca.vertcat(g, gradient, ca.vec(hessian) / 2), s, ca.SX.zeros(n_u))
        parts = ca.cse(ca.densify(parts))
        probed = rowwise(model.function("parts", parts), *scaling.probes)
        bends = np.linalg.eigvalsh(np.nan_to_num(probed[:, 1 + n_u :]).reshape(-1, n_u, n_u))
        convex = bends.min() >= -1e-12 * np.abs(bends).max()
        if convex and _recorded(parts, _x_star(model, variables)) is not None:
            held[i] = [parts, -parts] if row.equality else [parts]
    return held


def _x_star(model: Model, variables: list[str]) -> ca.SX:
    known = [*model.problem.all_states, *model.problem.given]
    return ca.vertcat(*[model.scope[n] if n in known else ca.SX.sym(n) for n in variables])


def _next_state(model: Model) -> ca.SX:
    """Exact in discrete time and for a linear ODE. Otherwise RK4, which is checked."""
    rate, dt = model.dynamics(model.x, model.u, model.p), model.problem.dt
    if not (model.problem.ode and dt):
        return rate
    if degree(ca.jacobian(rate, model.x), ca.vertcat(model.x, model.u, model.p)) == 0 and (
        degree(rate, model.x) <= 1
    ):
        from scipy.linalg import expm  # slow to import

        a, n = ca.evalf(ca.jacobian(rate, model.x)).full(), model.n_x
        integral = expm(np.block([[a, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n, n:]
        return model.x + ca.sparsify(ca.DM(integral), 1e-15 * dt) @ rate
    x, h = model.x, dt / 2
    for _ in range(2):
        slopes = [model.dynamics(x, model.u, model.p)]
        for share in (0.5, 0.5, 1):
            slopes.append(model.dynamics(x + share * h * slopes[-1], model.u, model.p))
        x = x + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
    return x


def _recorded(
    values: ca.SX, x_star: ca.SX, constraints: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """A tape, its constants, and the weights that give `values`. What is linear needs no tape."""
    linear = [i for i in range(values.numel()) if degree(values[i], x_star) <= 1]
    others = [i for i in range(values.numel()) if i not in linear]
    function = ca.Function(
        "tape", [x_star], [ca.vertcat(ca.SX(0, 1), *[values[i] for i in others])], {"cse": True}
    )
    steps = range(function.n_instructions())
    if len(steps) > _LONGEST * constraints:
        return None
    constants = [
        function.instruction_constant(k) for k in steps if function.instruction_id(k) == ca.OP_CONST
    ]
    known = 1 + x_star.numel() + len(constants)
    tape: list[tuple[int, int, int]] = []
    places: dict[int, int] = {}
    results = {}
    for k in steps:
        kind, reads, writes = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if kind == ca.OP_OUTPUT:
            results[others[writes[1]]] = places[reads[0]]
        elif kind == ca.OP_INPUT:
            places[writes[0]] = 1 + reads[1]
        elif kind == ca.OP_CONST:
            places[writes[0]] = (
                1 + x_star.numel() + constants.index(function.instruction_constant(k))
            )
        elif kind in _CODES:
            tape.append((_CODES[kind], places[reads[0]], places[reads[1]] if reads[1:] else -1))
            places[writes[0]] = known + len(tape) - 1
        else:
            return None
    weights = np.zeros((values.numel(), known + len(tape)))
    weights[list(results), list(results.values())] = 1
    if linear:
        part = ca.vertcat(*[values[i] for i in linear])
        affine = ca.Function("affine", [x_star], [ca.horzcat(part, ca.jacobian(part, x_star))])
        weights[linear, : 1 + x_star.numel()] = affine(0).full()
    return np.array(tape, int).reshape(-1, 3), np.array(constants, float), weights
