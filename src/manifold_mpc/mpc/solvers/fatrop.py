"""Fatrop: an interior-point method that exploits the stages of an optimal control problem."""

from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.solvers.interior_point import WARM_BARRIER, WARM_PUSH, InteriorPoint

_MAX_ITERATIONS = 999  # Fatrop's own limit
_HUGE = 1e20


class Fatrop(InteriorPoint):
    """The solver for small nonlinear plants. Its work grows with the cube of the states."""

    name = "fatrop"
    label = "Fatrop"

    def __init__(self, formulations: Formulations) -> None:
        super().__init__(formulations)
        # Fatrop can loop for ever inside one iteration. This limit is far more than a solve takes.
        # It comes from the problem's size, so that load and earlier solves change nothing.
        nlp = self._nlp
        work_per_stage = nlp.stage.n_instructions() * (nlp.width + 10) + 3 * nlp.width**3
        self.cpu_limit = 0.25 + 1e-6 * work_per_stage * nlp.model.horizon

    @classmethod
    def suits(cls, formulations: Formulations) -> bool:
        return not formulations.nlp.model.is_large

    def _options(self, warm: bool) -> dict[str, Any]:
        nlp = self._nlp
        settings = nlp.model.problem.solver
        own = {
            "print_level": 0,
            "tol": settings.tolerance,
            "max_iter": min(settings.max_iterations, _MAX_ITERATIONS),
            "mu_init": WARM_BARRIER if warm else 1.0,
        }
        if warm:
            own |= {"bound_push": WARM_PUSH, "bound_frac": WARM_PUSH}
        functions = {name: _finite(each) for name, each in self._formulations.functions.items()}
        return {
            "fatrop": own,
            "cache": functions | {"nlp_grad": _final_evaluation(functions)},
            "structure_detection": "manual",
            "equality": (nlp.lbg == nlp.ubg).tolist(),
            **nlp.structure,
        }

    def _failure(self, return_status: str) -> str:
        return "no convergence"  # Fatrop only says that it failed

    def _cost_and_constraints(
        self, result: dict[str, np.ndarray], evaluated: dict[str, np.ndarray]
    ) -> tuple[float, np.ndarray]:
        # Fatrop saw no NaN, so it may have stopped where the derivatives do not exist.
        is_differentiable = np.isfinite(evaluated["derivatives"][0])
        return float(evaluated["f"][0]) if is_differentiable else np.nan, evaluated["g"]


def _finite(function: ca.Function) -> ca.Function:
    """Replaces NaN, on which Fatrop loops for ever, by a huge value or by a zero derivative."""
    inputs = function.mx_in()
    instead = _HUGE if function.name() in ("nlp_f", "nlp_g") else 0.0
    outputs = []
    for output in function.call(inputs):
        column = ca.sparsity_cast(output, ca.Sparsity.dense(output.nnz()))
        cleaned = ca.if_else(ca.fabs(column) < _HUGE, column, instead) if output.nnz() else column
        outputs.append(ca.sparsity_cast(ca.densify(cleaned), output.sparsity()))
    return ca.Function(function.name(), inputs, outputs)


def _final_evaluation(functions: dict[str, ca.Function]) -> ca.Function:
    """Builds what CasADi evaluates after Fatrop. Its own is interpreted, and warns of every NaN."""
    w, p, lam_f, lam_g = inputs = functions["nlp_hess_l"].mx_in()
    g, jacobian = functions["nlp_jac_g"](w, p)
    gradient = lam_f * functions["nlp_grad_f"](w, p) + jacobian.T @ lam_g
    outputs = [functions["nlp_f"](w, p), g, gradient, ca.MX.zeros(p.shape)]
    return ca.Function("nlp_grad", inputs, outputs)
