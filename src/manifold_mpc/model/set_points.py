"""Which references are set points, read from the cost: those in a term such as w (y - r)^2."""

import casadi as ca

from manifold_mpc.config.variables import ahead
from manifold_mpc.model.model import Model
from manifold_mpc.model.symbols import INDEX


def set_points(model: Model) -> dict[str, ca.SX]:
    """Returns the tracking error y - r of each reference r that exactly one output y follows."""
    problem, own = model.problem, model.x[: model.n_own]
    past = [model.scope[name] for name in problem.carried if name not in problem.previews]
    inputs = ca.vertcat(model.u, *past)
    terms = [term for term in _terms(model.timed_cost) if not ca.depends_on(term, inputs)]
    found = {}
    for name, reference in problem.references.items():
        r, errors = model.scope[name], []
        later = [model.scope[ahead(name, k)] for k in range(reference.preview + 1)]
        for term in terms:
            term = ca.substitute(term, ca.vertcat(*later), ca.repmat(r, len(later)))
            curvature, gradient = ca.hessian(
                ca.substitute(term, INDEX, ca.SX(model.horizon - 1)), r
            )
            if ca.depends_on(gradient, own) and curvature.is_constant() and float(curvature) > 0:
                errors.append(-gradient / curvature)
        if len(errors) == 1:
            found[name] = errors[0]
    return found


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
