"""The hard constraints that a move can be projected on, given x*."""

import casadi as ca
import numpy as np

from manifold_mpc.model import constraints
from manifold_mpc.model.integrators.schemes import rk4
from manifold_mpc.model.model import Model, rowwise
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.runtime.input_set import InputSet
from manifold_mpc.symbolic.batch import batch
from manifold_mpc.symbolic.degree import degree
from manifold_mpc.synthesis.tapes import record

_LONGEST = 1000  # operations for one constraint; more would cost more than the network does


def build_input_set(model: Model, variables: list[str]) -> tuple[InputSet | None, list[int]]:
    """The set, and which of the model's rows it holds."""
    held, scaling = projectable_constraints(model, variables), Scaling(model)
    if not held:
        return None, []
    numbers, n_u = [each for parts in held.values() for each in parts], model.n_u
    width = 1 + n_u + n_u**2 * any(not each[1 + n_u :].is_zero() for each in numbers)
    stacked = ca.vertcat(*[each[:width] for each in numbers])
    tape = record(stacked, _x_star(model, variables))
    assert tape
    weights = tape.weights.reshape(len(numbers), width, len(tape.used))
    parts = tape.operations, tape.constants, tape.used, weights
    return InputSet(*parts, scaling.u_centre, scaling.u_scale), list(held)


def projectable_constraints(model: Model, variables: list[str]) -> dict[int, list[ca.SX]]:
    """By row, the numbers [c, b, A] of a `MoveSet`'s constraint; two such for an equality."""
    scaling, n_u, held = Scaling(model), model.n_u, {}
    if not model.rows:
        return {}
    known = [*model.problem.all_states, *model.problem.given]
    hidden = [model.scope[name] for name in known if name not in variables]
    sizes, s, after = (
        constraints.sizes(model, scaling),
        ca.SX.sym("s", n_u),
        ca.SX.sym("x", model.n_x),
    )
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
        if convex and record(parts, _x_star(model, variables), _LONGEST):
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
    return rk4(model, rk4(model, model.x, dt / 2), dt / 2)
