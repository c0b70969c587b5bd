"""What IPOPT and Fatrop share: the call through CasADi's `nlpsol`, and the check of its result."""

import time
from abc import abstractmethod
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.solvers.base import Solver
from manifold_mpc.symbolic.calls import Call

# A warm start stays near its guess: a tiny barrier, and only a small push off the bounds.
WARM_BARRIER = 1e-8
WARM_PUSH = 1e-4


class InteriorPoint(Solver):
    """A solver that is the `nlpsol` plugin of its `name`, built once cold and once warm."""

    def __init__(self, formulations: Formulations) -> None:
        super().__init__(formulations)
        self._calls: dict[bool, Call] = {}

    def set_up(self) -> None:
        for warm in (False, True):
            self._call(warm=warm)

    def solve(self, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        assert guess is not None
        nlp = self._nlp
        call = self._call(warm=guess.warm)
        call.set(x0=guess.w, p=parameter, lam_x0=guess.lam_w, lam_g0=guess.lam_g)
        call.inputs["x0"][: nlp.n_z] = parameter[: nlp.n_z]
        began = time.perf_counter()
        try:
            result = call()
        except RuntimeError:
            return Outcome("solver error", seconds=time.perf_counter() - began)
        seconds = time.perf_counter() - began
        stats = call.stats()
        iterations = stats["iter_count"]
        if not stats["success"]:
            return Outcome(self._failure(stats["return_status"]), iterations, seconds)
        w = result["x"].copy()
        # Both solvers let a slack go a little below zero, and count that as a gain.
        w[nlp.slacks] = np.maximum(w[nlp.slacks], 0.0)
        cost, g = self._cost_and_constraints(result, self._evaluate(w=w, p=parameter))
        if not np.isfinite(cost):
            return Outcome("invalid number detected", iterations, seconds)
        violation = np.concatenate([nlp.lbg - g, g - nlp.ubg, nlp.lbw - w, w - nlp.ubw]).max()
        if not violation < nlp.allowed_violation:
            return Outcome("constraints not met", iterations, seconds)
        optimum = Guess(w, warm=True, lam_w=result["lam_x"].copy(), lam_g=result["lam_g"].copy())
        return Outcome("solved", iterations, seconds, cost, optimum)

    @abstractmethod
    def _options(self, warm: bool) -> dict[str, Any]:
        """Returns this solver's options for `nlpsol`, with its functions under `cache`."""

    @abstractmethod
    def _failure(self, return_status: str) -> str:
        """Translates the status of a failed solve into ours."""

    @abstractmethod
    def _cost_and_constraints(
        self, result: dict[str, np.ndarray], evaluated: dict[str, np.ndarray]
    ) -> tuple[float, np.ndarray]:
        """Returns the values to trust, from the solver's result and our evaluation of it."""

    def _call(self, warm: bool) -> Call:
        if warm not in self._calls:
            nlp = self._nlp
            options = {
                "print_time": False,
                "show_eval_warnings": False,
                "error_on_fail": False,
                "calc_lam_p": False,
                **self._options(warm),
            }
            call = Call(ca.nlpsol("mpc", self.name, self._formulations.program.symbolic, options))
            call.set(lbx=nlp.lbw, ubx=nlp.ubw, lbg=nlp.lbg, ubg=nlp.ubg)
            self._calls[warm] = call
        return self._calls[warm]

    @cached_property
    def _evaluate(self) -> Call:
        """The cost, the constraints and the sum of their derivatives, with every NaN left in."""
        functions = self._formulations.functions
        inputs = functions["nlp_f"].mx_in()
        g, jacobian = functions["nlp_jac_g"](*inputs)
        derivatives = ca.sum(functions["nlp_grad_f"](*inputs)) + ca.sum(jacobian)
        outputs = [ca.densify(each) for each in (functions["nlp_f"](*inputs), g, derivatives)]
        return Call(ca.Function("evaluate", inputs, outputs, ["w", "p"], ["f", "g", "derivatives"]))
