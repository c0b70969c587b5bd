"""Which references are set points, read from the cost: those in a term such as w (y - r)^2."""

import casadi as ca
import numpy as np

from manifold_mpc.config.language.tunable import probes
from manifold_mpc.config.variables import ahead
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.symbols import INDEX


def set_points(model: Model) -> dict[str, ca.SX]:
    """Returns the tracking error y - r of each reference r that exactly one output y follows.

    An output that depends on the inputs too counts only if no other follows that reference.
    """
    problem = model.problem
    past = [model.scope[name] for name in problem.carried if name not in problem.previews]
    inputs = ca.vertcat(model.u, *past)
    terms = _terms(model)
    without_inputs = [term for term in terms if not ca.depends_on(term, inputs)]
    found = {}
    for name in problem.references:
        errors = _errors(model, name, without_inputs) or _errors(model, name, terms)
        if len(errors) == 1:
            found[name] = errors[0]
    return found


def has_other_costs(model: Model) -> bool:
    """Whether the cost has terms that may pull the steady state away from the set points."""
    terms = [term for term in _terms(model) if not term.is_constant()]
    return len(terms) > len(set_points(model)) or not model.plan_terminal_cost.is_constant()


def _errors(model: Model, reference: str, terms: list[ca.SX]) -> list[ca.SX]:
    """Returns y - r for each term that is a multiple of its square, if y depends on the state."""
    r, errors = model.scope[reference], []
    steps = range(model.problem.references[reference].preview + 1)
    later = ca.vertcat(*[model.scope[ahead(reference, k)] for k in steps])
    for term in terms:
        term = ca.substitute(term, later, ca.repmat(r, len(steps)))
        curvature, gradient = ca.hessian(ca.substitute(term, INDEX, ca.SX(model.horizon - 1)), r)
        follows_state = ca.depends_on(gradient, model.x[: model.n_own])
        if follows_state and _is_weight(model, curvature):
            errors.append(-gradient / curvature)
    return errors


def _is_weight(model: Model, value: ca.SX) -> bool:
    """Whether a factor is positive, and depends on nothing but `step` and tunable constants."""
    if value.is_constant():
        return float(value) > 0
    if ca.depends_on(value, INDEX) or not model.problem.tunable:
        return not _has_other_symbols(value, ca.vertcat(INDEX, model.tunable))
    if _has_other_symbols(value, model.tunable):
        return False
    tunings = probes(model.problem.tunable)
    values = rowwise(ca.Function("weight", [model.tunable], [value]), tunings)
    return bool(np.all(values >= 0) and values.any())


def _has_other_symbols(value: ca.SX, symbols: ca.SX) -> bool:
    return len(ca.symvar(ca.vertcat(value, symbols))) > symbols.numel()


def _terms(model: Model) -> list[ca.SX]:
    """Returns the terms of the stage cost, without their weights."""
    found: list[ca.SX] = []
    waiting = [model.timed_cost]
    while waiting and len(found) < 10_000:  # shared terms could make the tree exponentially large
        term = waiting.pop()
        parts = [term.dep(i) for i in range(term.n_dep())]
        varying = [part for part in parts if not _is_weight(model, part)]
        divided = term.op() == ca.OP_DIV and not _has_other_symbols(parts[1], model.tunable)
        scaled = term.op() == ca.OP_MUL or divided
        if term.op() in (ca.OP_ADD, ca.OP_TWICE) or (scaled and len(varying) == 1):
            waiting += varying
        else:
            found.append(term)
    return found
