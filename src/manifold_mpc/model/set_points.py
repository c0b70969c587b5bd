"""Which references are set points, read from the cost: those in a term such as w (y - r)^2."""

import casadi as ca

from manifold_mpc.config.variables import ahead
from manifold_mpc.model.model import Model
from manifold_mpc.model.symbols import INDEX


def set_points(model: Model) -> dict[str, ca.SX]:
    """Returns the tracking error y - r of each reference r that exactly one output y follows.

    An output that depends on the inputs too counts only if no other follows that reference.
    """
    problem = model.problem
    past = [model.scope[name] for name in problem.carried if name not in problem.previews]
    inputs = ca.vertcat(model.u, *past)
    terms = _terms(model.timed_cost)
    without_inputs = [term for term in terms if not ca.depends_on(term, inputs)]
    found = {}
    for name in problem.references:
        errors = _errors(model, name, without_inputs) or _errors(model, name, terms)
        if len(errors) == 1:
            found[name] = errors[0]
    return found


def has_other_costs(model: Model) -> bool:
    """Whether the cost has terms that may pull the steady state away from the set points."""
    terms = [term for term in _terms(model.timed_cost) if not term.is_constant()]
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
        if follows_state and curvature.is_constant() and float(curvature) > 0:
            errors.append(-gradient / curvature)
    return errors


def _is_weight(value: ca.SX) -> bool:
    if value.is_constant():
        return float(value) > 0
    return [symbol.element_hash() for symbol in ca.symvar(value)] == [INDEX.element_hash()]


def _terms(cost: ca.SX) -> list[ca.SX]:
    """Returns the terms of a sum, without their weights."""
    found: list[ca.SX] = []
    waiting = [cost]
    while waiting and len(found) < 10_000:  # shared terms could make the tree exponentially large
        term = waiting.pop()
        parts = [term.dep(i) for i in range(term.n_dep())]
        varying = [part for part in parts if not _is_weight(part)]
        scaled = term.op() == ca.OP_MUL or (term.op() == ca.OP_DIV and parts[1].is_constant())
        if term.op() in (ca.OP_ADD, ca.OP_TWICE) or (scaled and len(varying) == 1):
            waiting += varying
        else:
            found.append(term)
    return found
