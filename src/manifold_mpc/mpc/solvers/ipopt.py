"""IPOPT: the most robust of the solvers, which takes every problem that another one fails on."""

from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.solvers.interior_point import WARM_BARRIER, WARM_PUSH, InteriorPoint


class Ipopt(InteriorPoint):
    """A general sparse interior-point method, which also detects local infeasibility."""

    name = "ipopt"
    label = "IPOPT"

    @classmethod
    def suits(cls, formulations: Formulations) -> bool:
        return True

    def solve_near(
        self, parameter: np.ndarray, guess: Guess, radius: float | np.ndarray
    ) -> Outcome:
        """Solves with every scaled control input kept within `radius` of its value in `guess`."""
        nlp = self._nlp
        call = self._call(warm=guess.warm)
        centre = guess.w[nlp.inputs]
        bounds = nlp.lbw[nlp.inputs], nlp.ubw[nlp.inputs]
        call.inputs["lbx"][nlp.inputs] = np.clip(centre - radius, *bounds)
        call.inputs["ubx"][nlp.inputs] = np.clip(centre + radius, *bounds)
        try:
            return self.solve(parameter, guess)
        finally:
            call.set(lbx=nlp.lbw, ubx=nlp.ubw)

    def _options(self, warm: bool) -> dict[str, Any]:
        settings = self._nlp.model.problem.solver
        own = {
            "print_level": 0,
            "sb": "yes",
            "tol": settings.tolerance,
            "acceptable_tol": 100 * settings.tolerance,
            "max_iter": settings.max_iterations,
            "honor_original_bounds": "yes",
            "option_file_name": "",  # or it would read any ipopt.opt in the working directory
            # The problem is scaled already. MUMPS's scaling and a forced refinement only cost time.
            "mumps_scaling": 0,
            "mumps_permuting_scaling": 0,
            "min_refinement_steps": 0,
            "mumps_pivot_order": 0,
            "mumps_mem_percent": 100,
        }
        if warm:
            own |= {
                "warm_start_init_point": "yes",
                "mu_init": min(WARM_BARRIER, settings.tolerance / 10),  # where IPOPT would end
                "warm_start_bound_push": WARM_PUSH,
                "warm_start_slack_bound_push": WARM_PUSH,
                "warm_start_mult_bound_push": 1e-3,  # a predicted policy comes without multipliers
            }
        return {"ipopt": own, "no_nlp_grad": True, "cache": self._functions()}

    def _functions(self) -> dict[str, ca.Function]:
        """Returns the shared functions with the outputs that IPOPT expects."""
        functions = self._formulations.functions
        inputs = functions["nlp_hess_l"].mx_in()
        cost_and_gradient = [functions[name](*inputs[:2]) for name in ("nlp_f", "nlp_grad_f")]
        hessian = ca.triu(functions["nlp_hess_l"](*inputs)[1])
        return functions | {
            "nlp_grad_f": ca.Function("nlp_grad_f", inputs[:2], cost_and_gradient),
            "nlp_hess_l": ca.Function("nlp_hess_l", inputs, [hessian]),
        }

    def _failure(self, return_status: str) -> str:
        if return_status != "Infeasible_Problem_Detected":
            return return_status.replace("_", " ").lower()
        return "infeasible" if self._nlp.may_be_infeasible else "no convergence"

    def _cost_and_constraints(
        self, result: dict[str, np.ndarray], evaluated: dict[str, np.ndarray]
    ) -> tuple[float, np.ndarray]:
        # IPOPT moves its result onto the bounds, perhaps out of a function's domain.
        cost = evaluated["f"] if self._nlp.n_slack else result["f"]
        return float(cost[0]), result["g"]
