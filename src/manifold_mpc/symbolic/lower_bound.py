"""A lower bound on an expression that holds for all values of some of its variables."""

import casadi as ca
import numpy as np

from manifold_mpc.symbolic.degree import degree

_MAX_TERMS = 400  # that are looked at; shared terms could make the tree exponentially large
_NEVER_NEGATIVE = (ca.OP_SQ, ca.OP_FABS, ca.OP_SQRT, ca.OP_EXP, ca.OP_LT, ca.OP_LE)


def lower_bound(expression: ca.SX, variables: ca.SX) -> ca.SX:
    """Returns a bound in terms of the other variables. It is -inf or NaN where none is known."""
    visited = 0

    def bound(term: ca.SX) -> ca.SX:
        nonlocal visited
        visited += 1
        if not ca.depends_on(term, variables):
            return term
        if visited > _MAX_TERMS:
            return ca.SX(-np.inf)
        if _is_least_at_zero(term, variables):
            return ca.substitute(term, variables, ca.SX.zeros(variables.shape))
        operation, parts = term.op(), [term.dep(i) for i in range(term.n_dep())]
        is_fixed = [not ca.depends_on(part, variables) for part in parts]
        if operation == ca.OP_MUL and is_fixed[0]:
            parts, is_fixed = parts[::-1], is_fixed[::-1]
        if operation in _NEVER_NEGATIVE or _is_even_power(operation, parts):
            return ca.SX(0)
        if operation == ca.OP_ADD:
            return bound(parts[0]) + bound(parts[1])
        if operation == ca.OP_FMAX:
            return ca.fmax(bound(parts[0]), bound(parts[1]))
        if operation == ca.OP_TWICE:
            return 2 * bound(parts[0])
        if operation == ca.OP_SUB and is_fixed[1]:
            return bound(parts[0]) - parts[1]
        if operation in (ca.OP_MUL, ca.OP_DIV) and is_fixed[1]:
            factor = parts[1] if operation == ca.OP_MUL else 1 / parts[1]
            return ca.if_else(factor >= 0, factor * bound(parts[0]), -np.inf)
        return ca.SX(-np.inf)

    return bound(ca.densify(expression))


def _is_even_power(operation: int, parts: list[ca.SX]) -> bool:
    is_power = operation in (ca.OP_POW, ca.OP_CONSTPOW) and parts[1].is_constant()
    return bool(is_power and float(parts[1]) % 2 == 0)


def _is_least_at_zero(term: ca.SX, variables: ca.SX) -> bool:
    """Tells whether a term is x'Qx plus a constant, with a positive semidefinite Q."""
    if degree(term, variables) != 2:
        return False
    hessian, gradient = ca.hessian(term, variables)
    at_zero = ca.substitute(gradient, variables, ca.SX.zeros(variables.shape))
    if ca.symvar(hessian) or ca.symvar(at_zero) or ca.evalf(at_zero).full().any():
        return False
    eigenvalues = np.linalg.eigvalsh(ca.evalf(hessian).full())
    return bool(eigenvalues[0] >= -1e-14 * eigenvalues[-1])
