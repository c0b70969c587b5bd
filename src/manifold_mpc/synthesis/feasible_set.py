"""A problem's hard constraints as a set of policies, where that set can be projected on exactly."""

import casadi as ca
import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.runtime.projection import FeasibleSet
from manifold_mpc.symbolic.degree import degree

_MAX_POLICY_SIZE = 400


def feasible_set(model: Model, variables: list[str]) -> FeasibleSet | None:
    """Returns the set of policies that satisfy every hard constraint, if it has a simple form.

    That needs a linear model in discrete time, all states in x*, continuous inputs and linear
    constraints. With a single input,
    a constraint on the first step may also be convex quadratic.
    """
    problem, horizon = model.problem, model.horizon
    hard = [i for i, row in enumerate(model.rows) if row.soft is None]
    if problem.ode or model.values or not hard or horizon * model.n_u > _MAX_POLICY_SIZE:
        return None
    every = ca.vertcat(model.x, model.u, model.p)
    if not set(problem.states) <= set(variables) or not all(
        degree(equation, every) <= 1 for equation in model.equations.values()
    ):
        return None
    x_star, policy = ca.SX.sym("x", len(variables)), ca.SX.sym("u", model.n_u, horizon)
    x, p, last = (
        ca.vertcat(ca.SX(0, 1), *[x_star[variables.index(name)] for name in names])
        for names in (problem.all_states, problem.given, problem.previous)
    )
    first = ca.vertcat(x_star, policy[:, 0])
    low, high = model.symbolic_input_bounds(p)
    if degree(ca.vertcat(low, high), x_star) > 1:
        return None
    linear, quadratics = [], []
    for k in range(horizon):
        u = policy[:, k]
        x_next = model.dynamics(x, u, p)
        excess = model.excess_at_samples(x, u, p, x_next, k) + model.back_offs
        between = model.bounds_between_samples(x, u, p, k)
        for i in (i for i in hard if model.rows[i].holds_at(k, horizon)):
            row = model.rows[i]
            if degree(row.excess if row.timed is None else row.timed, every) <= 1:
                linear += [excess[i], -excess[i]] if row.equality else [excess[i]]
                linear += [bound.value + row.back_off for bound in between.get(i, [])]
            elif row.between_samples:
                return None
            elif k == 0 and model.n_u == 1 and not row.equality and degree(excess[i], first) <= 2:
                quadratics.append(_quadratic_form(excess[i], first))
            else:
                return None
        input_constraints = [(u - high, model.high), (low - u, model.low)]
        if last.numel():
            input_constraints += [
                (sign * (u - last) - model.max_step, model.max_step) for sign in (1, -1)
            ]
        linear += [
            value[i]
            for value, bound in input_constraints
            for i in np.flatnonzero(np.isfinite(bound)).tolist()
        ]
        x, last = x_next, u
    if any(form[-1, -1] <= 0 for form in quadratics):
        return None
    v = ca.vertcat(x_star, ca.vec(policy))
    stacked = ca.vertcat(ca.SX(0, 1), *linear)
    rows = ca.Function("rows", [v], [ca.horzcat(stacked, ca.jacobian(stacked, v))])(0).full()
    forms = np.array(quadratics).reshape(-1, first.numel() + 1, first.numel() + 1)
    return FeasibleSet(rows, forms, np.tile(Scaling(model).u_scale, horizon))


def _quadratic_form(value: ca.SX, v: ca.SX) -> np.ndarray:
    """Returns Q such that the value is [1, v]' Q [1, v]."""
    hessian, gradient = ca.hessian(value, v)
    form = ca.blockcat([[value, gradient.T / 2], [gradient / 2, hessian / 2]])
    return ca.Function("form", [v], [form])(0).full()
