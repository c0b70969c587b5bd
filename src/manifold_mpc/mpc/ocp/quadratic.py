"""Recognizing a convex quadratic program in a transcription, and reading off its matrices."""

from dataclasses import dataclass, replace
from itertools import compress

import casadi as ca
import numpy as np

from manifold_mpc.config.language.tunable import probes
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.symbolic.degree import degree


@dataclass(frozen=True)
class Quadratic:
    """A stage with unknowns s costs s'Hs/2 + s'Gt, and has the rows Js + Ot.

    t holds a 1, then every offset that depends on the references, in whatever way.
    """

    hessians: tuple[np.ndarray, np.ndarray]
    """H of the first stage, which may have no last input, and of the others."""
    gradient: np.ndarray
    jacobian: np.ndarray
    offset: np.ndarray
    end_hessian: np.ndarray
    end_gradient: np.ndarray
    terms: ca.Function
    """p -> t"""
    matrices: ca.Function | None = None
    """If the matrices depend on the tunable constants, this gives them. See `tuned`."""

    def tuned(self, values: np.ndarray) -> "Quadratic":
        """Returns the problem at these values of the tunable constants."""
        if self.matrices is None:
            return self
        first, later, jacobian, last = (each.full() for each in self.matrices(values))
        return replace(self, hessians=(first, later), jacobian=jacobian, end_hessian=last)


def seems_quadratic(model: Model) -> bool:
    """Guesses, without a transcription, whether DAQP will solve the problem."""
    unknowns = ca.vertcat(model.x, model.u)
    linear = ca.vertcat(*model.equations.values(), *[row.excess for row in model.rows])
    return (
        not model.is_timed
        and model.horizon * (model.n_x + model.n_u) <= 1000
        and degree(linear, unknowns) <= 1
        and degree(model.stage_cost + model.terminal_cost, unknowns) <= 2
    )


def recognize(nlp: Transcription) -> Quadratic | None:
    """Returns the matrices if the problem is a convex QP, or else None.

    They may depend on the tunable constants, but on no other parameter.
    """
    if nlp.model.is_timed:
        return None
    s, p, index = nlp.stage.sx_in()
    z = s[: nlp.n_z]
    cost, rows = nlp.stage(s, p, index)
    end = nlp.terminal(z, p)
    if degree(rows, s) > 1 or degree(ca.vertcat(cost, end), s) > 2:
        return None
    hessian, gradient = ca.hessian(cost, s)
    end_hessian, end_gradient = ca.hessian(end, z)
    matrices = [hessian, ca.jacobian(rows, s), end_hessian]
    is_tunable = np.isin(range(p.numel()), nlp.model.tunable_columns)
    tunable, others = (
        ca.vertcat(ca.SX(0, 1), *compress(ca.vertsplit(p), chosen))
        for chosen in (is_tunable, ~is_tunable)
    )
    if degree(ca.veccat(*matrices), others) > 0:
        return None
    at = ca.Function("matrices", [s, others, tunable, index], matrices)
    of_tuning = ca.Function("tuned", [tunable], [at(0, 0, tunable, 0)[0], *at(0, 0, tunable, 1)])
    is_tuned = degree(ca.veccat(*matrices), tunable) > 0
    tunings = probes(nlp.model.problem.tunable)
    for tuning in tunings if is_tuned else tunings[:1]:
        first, later, jacobian, last = (each.full() for each in of_tuning(tuning))
        if not (np.isfinite(jacobian).all() and all(map(_convex, (first, later, last)))):
            return None

    stacked = ca.densify(ca.vertcat(gradient, rows, end_gradient))
    offsets = ca.Function("offsets", [s, p, index], [stacked])(0, p, 1)
    varying = np.array([not offsets[i].is_constant() for i in range(offsets.numel())])
    fixed = [0.0 if varies else float(offsets[i]) for i, varies in enumerate(varying)]
    table = np.column_stack([fixed, np.eye(len(varying))[:, varying]])
    terms = ca.vertcat(1, *[offsets[i] for i in np.flatnonzero(varying).tolist()])
    linear, offset, end_linear = np.split(table, [nlp.width, len(table) - nlp.n_z])
    function = ca.Function("terms", [p], [terms], ["p"], ["t"])
    varying_matrices = of_tuning if is_tuned else None
    return Quadratic(
        (first, later), linear, jacobian, offset, last, end_linear, function, varying_matrices
    )


def _convex(hessian: np.ndarray) -> bool:
    if not np.isfinite(hessian).all():
        return False
    eigenvalues = np.linalg.eigvalsh(hessian)
    return bool(eigenvalues[0] >= -1e-12 * abs(eigenvalues[-1]))
