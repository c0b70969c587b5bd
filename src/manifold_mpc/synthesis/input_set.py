"""Finding the hard constraints that a control input can be projected on, given x*."""

import casadi as ca
import numpy as np

from manifold_mpc.model import constraints
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.substeps import constant_jacobian, exact_step, rk4
from manifold_mpc.runtime.input_set import InputSet
from manifold_mpc.symbolic.batch import batch
from manifold_mpc.symbolic.degree import degree
from manifold_mpc.synthesis.tapes import record

_MAX_OPERATIONS = 1000  # operations for one constraint; more would cost more than the network does


def build_input_set(model: Model, variables: list[str]) -> tuple[InputSet | None, list[int]]:
    """Returns the set to project on, if there is one, and the indices of its constraint rows."""
    projectable = projectable_constraints(model, variables)
    if not projectable:
        return None, []
    rows = [row for parts in projectable.values() for row in parts]
    terms = 1 + model.n_u
    if any(not row[terms:].is_zero() for row in rows):  # some constraint is quadratic
        terms += model.n_u**2
    tape = record(ca.vertcat(*[row[:terms] for row in rows]), _x_star(model, variables))
    assert tape
    scaling = Scaling(model)
    input_set = InputSet(
        tape=tape.operations,
        constants=tape.constants,
        used=tape.used,
        weights=tape.weights.reshape(len(rows), terms, len(tape.used)),
        centre=scaling.u_centre,
        scale=scaling.u_scale,
    )
    return input_set, list(projectable)


def projectable_constraints(model: Model, variables: list[str]) -> dict[int, list[ca.SX]]:
    """Returns the coefficients [c, b, A] of `InputSet` for each row that can be projected on.

    Such a constraint is hard, convex and at most quadratic in the control input, and depends only
    on the `variables` of x*. It is tightened by its back-off, and an equality gives two
    inequalities. Only its value at the samples counts, even if it applies between them. Beside
    discrete inputs, which the projection leaves as they are, it must be linear.
    """
    if not model.rows:
        return {}
    scaling = Scaling(model)
    n_u = model.n_u
    coefficients = {}
    known = [*model.problem.all_states, *model.problem.given]
    hidden = [model.scope[name] for name in known if name not in variables]
    sizes = constraints.sizes(model, scaling)
    s = ca.SX.sym("s", n_u)
    continuous = [i for i, allowed in enumerate(model.values or ()) if not allowed]
    x_next = ca.SX.sym("x", model.n_x)
    excess, exact = (
        model.excess_at_samples(model.x, model.u, model.p, x)
        for x in (model.hand_over(_next_state(model), model.u, model.p), x_next)
    )
    # A constraint on the next state is used only if `_next_state` predicts that state accurately.
    error = batch([model.x, model.u, model.p, x_next], excess - exact)
    errors = np.abs(error(*scaling.probes, Plant(model)(*scaling.probes))) / sizes
    for i, row in enumerate(model.rows):
        if row.soft or (row.steps == "last" and model.horizon > 1) or (errors[:, i] > 1e-5).any():
            continue
        tightened = excess[i] + row.back_off
        g = ca.substitute(tightened, model.u, scaling.u_centre + scaling.u_scale * s) / sizes[i]
        max_degree = 1 if row.equality or model.values else 2
        if model.values and not ca.depends_on(g, s[continuous, :]):
            continue
        if not 1 <= degree(g, s) <= max_degree or any(ca.depends_on(g, v) for v in hidden):
            continue
        hessian, gradient = ca.hessian(g, s)
        parts = ca.substitute(ca.vertcat(g, gradient, ca.vec(hessian) / 2), s, ca.SX.zeros(n_u))
        parts = ca.cse(ca.densify(parts))
        probed = rowwise(model.function("parts", parts), *scaling.probes)
        eigenvalues = np.linalg.eigvalsh(np.nan_to_num(probed[:, 1 + n_u :]).reshape(-1, n_u, n_u))
        convex = eigenvalues.min() >= -1e-12 * np.abs(eigenvalues).max()
        if convex and record(parts, _x_star(model, variables), _MAX_OPERATIONS):
            coefficients[i] = [parts, -parts] if row.equality else [parts]
    return coefficients


def _x_star(model: Model, variables: list[str]) -> ca.SX:
    known = [*model.problem.all_states, *model.problem.given]
    return ca.vertcat(*[model.scope[n] if n in known else ca.SX.sym(n) for n in variables])


def _next_state(model: Model) -> ca.SX:
    """Returns the next state: exactly in discrete time and for a linear ODE, and else by RK4."""
    x, rate = model.x, model.dynamics(model.x, model.u, model.p)
    if not model.problem.ode:
        return rate
    if constant_jacobian(model, rate) is None:
        for part in model.substeps(2 * len(model.parts)):
            x = rk4(model, part, x)
        return x
    for part in model.parts:
        a = constant_jacobian(model, part.dynamics(model.x, model.u, model.p))
        assert a is not None
        x = exact_step(x, part.dynamics(x, model.u, model.p), a, model.duration(part))
    return x
