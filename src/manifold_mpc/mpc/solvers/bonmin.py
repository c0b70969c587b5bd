"""Any problem with discrete inputs, by Bonmin's branch and bound on IPOPT's relaxations."""

import contextlib
import io
import time

import casadi as ca
import numpy as np

from manifold_mpc.mpc.ocp.choices import BinaryEncoding
from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.solvers.discrete import DiscreteSolver


class Bonmin(DiscreteSolver):
    """A mixed-integer nonlinear solver. Its bounds are valid only if the relaxations are convex."""

    name = "bonmin"
    label = "Bonmin"

    @classmethod
    def suits(cls, formulations: Formulations) -> bool:
        return bool(formulations.nlp.model.values)

    @property
    def proves_optimum(self) -> bool:
        return self._formulations.qp is not None

    def set_up(self) -> None:
        nlp, program, encoding = self._nlp, self._formulations.program, BinaryEncoding(self._nlp)
        settings, is_binary = nlp.model.problem.solver, encoding.is_binary
        binaries = ca.MX.sym("binaries", int(is_binary.sum()))
        matrix, order = encoding.matrix[:, is_binary], encoding.order[:, is_binary]
        # The program itself holds the inputs between the free stages.
        linked = matrix.any(axis=1) & np.repeat(nlp.free_stages, nlp.model.n_u)
        inputs = encoding.offset[linked] + ca.sparsify(ca.DM(matrix[linked])) @ binaries
        rows = [program.g, program.w[nlp.inputs[linked].tolist()] - inputs]
        rows += [ca.sparsify(ca.DM(order)) @ binaries] if len(order) else []
        problem = program.symbolic | {"x": ca.vertcat(program.w, binaries), "g": ca.vertcat(*rows)}
        zeros, ones = np.zeros(binaries.numel()), np.ones(binaries.numel())
        discrete = nlp.inputs[matrix.any(axis=1)]
        low, high = nlp.lbw.copy(), nlp.ubw.copy()
        low[discrete], high[discrete] = -np.inf, np.inf  # the binary variables bound them
        self._bounds = {
            "lbx": np.append(low, zeros),
            "ubx": np.append(high, ones),
            "lbg": np.concatenate([nlp.lbg, np.zeros(linked.sum() + len(order))]),
            "ubg": np.concatenate([nlp.ubg, np.zeros(linked.sum()), np.full(len(order), np.inf)]),
        }
        own = {
            "print_level": 0,
            "sb": "yes",
            "bb_log_level": 0,
            "nlp_log_level": 0,
            "nlp_log_at_root": 0,
            "tol": settings.tolerance,
            "max_iter": settings.max_iterations,
            "cutoff_decr": 10 * settings.tolerance,
            "variable_selection": "osi-simple",  # strong branching costs more than it saves
            "mumps_scaling": 0,
            "mumps_permuting_scaling": 0,
        }
        options = {
            "discrete": [False] * len(low) + [True] * len(zeros),
            "expand": not nlp.model.is_large,
            "print_time": False,
            "show_eval_warnings": False,
            "error_on_fail": False,
            "calc_lam_p": False,
            "calc_multipliers": False,
            "bonmin": own,
        }
        self._solver = ca.nlpsol("mpc", self.name, problem, options)

    def solve(self, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        nlp, began = self._nlp, time.perf_counter()
        held = np.resize(np.pad(parameter[: nlp.n_z], (0, nlp.n_v)), len(nlp.lbw))
        initial = np.full(len(self._bounds["lbx"]), 0.5)
        initial[: len(held)] = guess.w if guess else held
        try:
            with contextlib.redirect_stdout(io.StringIO()):  # some of its log ignores the options
                result = self._solver(x0=initial, p=parameter, **self._bounds)
        except RuntimeError:
            return Outcome("solver error", seconds=time.perf_counter() - began)
        status, seconds = self._solver.stats()["return_status"], time.perf_counter() - began
        if status == "INFEASIBLE":
            reason = "infeasible" if nlp.may_be_infeasible else "no convergence"
            return Outcome(reason, seconds=seconds)
        if status != "SUCCESS":
            return Outcome(status.replace("_", " ").lower(), seconds=seconds)
        optimum = Guess(result["x"].full().ravel()[: len(held)], warm=True)
        return Outcome("solved", seconds=seconds, cost=float(result["f"]), optimum=optimum)
