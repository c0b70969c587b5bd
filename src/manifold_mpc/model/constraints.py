"""The name of each constraint, and its size, by which a violation is normalized."""

import casadi as ca
import numpy as np

from manifold_mpc.config.language.tunable import Tuned, probes
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model, Row
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.symbolic.degree import degree

ROUNDING = 1e-6  # of a constraint's size: the violation that a solver or a projection may leave


def sizes(model: Model, scaling: Scaling) -> np.ndarray:
    """Returns the size of each constraint: its constant, as 5 in `x <= 5`.

    The size is at most the largest distance from the sampling box to the constraint, so that 350 K
    is no looser than 77 C. A constraint without a constant takes the median distance. A linear one
    with a tiny constant, as in `h >= 1e-6`, takes 1% of that. A tunable constant counts at
    its smallest.
    """
    with np.errstate(all="ignore"):
        values = rowwise(model.function("rows", *[r.excess for r in model.rows]), *scaling.probes)
    found = []
    for row, distances in zip(model.rows, np.abs(values).T, strict=True):
        distances = distances[np.isfinite(distances) & (distances > 0)]
        median, largest = np.quantile(distances, [0.5, 1]) if distances.size else (1.0, 1.0)
        linear = degree(row.excess, ca.vertcat(model.x, model.u, model.p)) <= 1
        tunings = probes(model.problem.tunable if ca.depends_on(row.excess, model.tunable) else {})
        each = [abs(_constant(model.tuned(row.excess, tuning))) for tuning in tunings]
        constant = min(filter(None, each), default=0.0)
        least = 0.01 * median if linear else 0.0
        found.append(np.clip(constant, least, largest) if constant else median)
    return np.array(found)


def _constant(expression: ca.SX) -> float:
    """The sum of the terms that are plain numbers."""
    total, waiting = 0.0, [(1.0, expression)]
    for _ in range(10_000):  # shared terms could make the tree exponentially large
        if not waiting:
            break
        factor, term = waiting.pop()
        parts = [term.dep(i) for i in range(term.n_dep())]
        if term.is_constant():
            total += factor * float(term)
        elif term.op() in (ca.OP_ADD, ca.OP_SUB):
            sign = 1 if term.op() == ca.OP_ADD else -1
            waiting += [(factor, parts[0]), (sign * factor, parts[1])]
        elif term.op() in (ca.OP_NEG, ca.OP_TWICE):
            waiting.append((factor * (-1 if term.op() == ca.OP_NEG else 2), parts[0]))
        elif term.op() == ca.OP_DIV and parts[1].is_constant():
            waiting.append((factor / float(parts[1]), parts[0]))
        elif term.op() == ca.OP_MUL:
            pairs = (parts, parts[::-1])
            waiting += [(factor * float(a), b) for a, b in pairs if a.is_constant()]
    return total


def bound_of(model: Model, row: Row) -> float | None:
    """Returns the value of a state's bound, or None for any other constraint."""
    if row.key[0] != "states":
        return None
    sign = float(ca.evalf(ca.jacobian(row.excess, model.scope[str(row.key[1])])))
    return model.problem.states[str(row.key[1])].bounds[sign > 0]


def name_of(model: Model, row: Row) -> str:
    """Returns the constraint as short text, such as `x <= 5`."""
    if (bound := bound_of(model, row)) is None:
        text = " ".join(model.problem.constraints[int(row.key[1])].expression.split())
        return text if len(text) < 80 else f"{text[:76]} ..."
    is_upper = bound == model.problem.states[str(row.key[1])].bounds[1]
    level = " ".join(bound.text.split()) if isinstance(bound, Tuned) else f"{bound:g}"
    return f"{row.key[1]} {'<=' if is_upper else '>='} {level}"
