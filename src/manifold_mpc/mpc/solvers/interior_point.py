"""IPOPT and Fatrop on a transcription, interpreted or with compiled derivatives."""

import time
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.compiler import CompilerError, shared_library
from manifold_mpc.mpc.ocp.program import FUNCTIONS, Program
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solvers import elimination
from manifold_mpc.symbolic.calls import Call

# A warm start stays near its guess: a tiny barrier, and only a small push off the bounds.
_WARM_BARRIER = 1e-8
_WARM_PUSH = 1e-4
_FATROP_ITERATIONS = 999  # its own limit
_HUGE = 1e20
_OPTIMIZED, _LONGEST = 40_000, 600_000  # lines of C
_UNOPTIMIZED = """#pragma GCC push_options
#pragma GCC optimize("O0")
{}
#pragma GCC pop_options
"""


def _options(nlp: Transcription, name: str, warm: bool) -> dict[str, Any]:
    settings = nlp.model.problem.solver
    own: dict[str, Any] = {
        "print_level": 0,
        "tol": settings.tolerance,
        "max_iter": settings.max_iterations,
    }
    if warm:
        own["mu_init"] = _WARM_BARRIER
    options = {
        "print_time": False,
        "show_eval_warnings": False,
        "error_on_fail": False,
        "calc_lam_p": False,
        "no_nlp_grad": name == "ipopt",
        name: own,
    }
    if name == "fatrop":
        own["max_iter"] = min(settings.max_iterations, _FATROP_ITERATIONS)
        own |= {"bound_push": _WARM_PUSH, "bound_frac": _WARM_PUSH} if warm else {"mu_init": 1.0}
        equality = (nlp.lbg == nlp.ubg).tolist()
        return options | nlp.structure | {"structure_detection": "manual", "equality": equality}
    own |= {"sb": "yes", "honor_original_bounds": "yes", "acceptable_tol": 100 * settings.tolerance}
    own["option_file_name"] = ""  # or it would read any ipopt.opt in the working directory
    # The problem is scaled already. MUMPS's own scaling and a forced refinement only cost time.
    own |= {"mumps_scaling": 0, "mumps_permuting_scaling": 0, "min_refinement_steps": 0}
    own |= {"mumps_pivot_order": 0, "mumps_mem_percent": 100}
    if warm:
        own["warm_start_init_point"] = "yes"
        own["mu_init"] = min(_WARM_BARRIER, settings.tolerance / 10)  # where IPOPT would end
        own |= {f"warm_start_{part}_push": _WARM_PUSH for part in ("bound", "slack_bound")}
        own["warm_start_mult_bound_push"] = 1e-3  # a predicted policy comes without multipliers
    return options


def _finite(function: ca.Function) -> ca.Function:
    """Without NaN, on which Fatrop loops for ever: such a value is huge, and such a slope zero."""
    inputs, outputs = function.mx_in(), []
    instead = _HUGE if function.name() in ("nlp_f", "nlp_g") else 0.0
    for output in function.call(inputs):
        column = ca.sparsity_cast(output, ca.Sparsity.dense(output.nnz()))
        cleaned = ca.if_else(ca.fabs(column) < _HUGE, column, instead) if output.nnz() else column
        outputs.append(ca.sparsity_cast(ca.densify(cleaned), output.sparsity()))
    return ca.Function(function.name(), inputs, outputs)


def _closing(functions: dict[str, ca.Function]) -> ca.Function:
    """What CasADi evaluates after Fatrop. Its own is interpreted, and warns of every NaN."""
    w, p, lam_f, lam_g = inputs = functions["nlp_hess_l"].mx_in()
    g, jacobian = functions["nlp_jac_g"](w, p)
    slope = lam_f * functions["nlp_grad_f"](w, p) + jacobian.T @ lam_g
    outputs = [functions["nlp_f"](w, p), g, slope, ca.MX.zeros(p.shape)]
    return ca.Function("nlp_grad", inputs, outputs)


class InteriorPoint:
    """Both solvers on one set of functions. Each is built when it is first needed."""

    def __init__(self, nlp: Transcription, library: Path | None = None) -> None:
        self._nlp, self._program = nlp, Program(nlp)
        self._solvers: dict[tuple[str, bool], Call] = {}
        if library:
            self.functions = {each: ca.external(each, str(library)) for each in FUNCTIONS}
        else:
            self.functions = self._program.functions()

    def solver(self, name: str, warm: bool) -> Call:
        if (name, warm) not in self._solvers:
            nlp, functions = self._nlp, self.functions
            if name == "fatrop":
                functions = {each: _finite(function) for each, function in functions.items()}
                functions["nlp_grad"] = _closing(functions)
            else:
                functions = self._program.for_ipopt(functions)
            options = _options(nlp, name, warm) | {"cache": functions}
            call = Call(ca.nlpsol("mpc", name, self._program.symbolic, options))
            call.set(lbx=nlp.lbw, ubx=nlp.ubw, lbg=nlp.lbg, ubg=nlp.ubg)
            self._solvers[name, warm] = call
        return self._solvers[name, warm]

    def __call__(self, name: str, parameter: np.ndarray, guess: Guess) -> Outcome:
        nlp, solver = self._nlp, self.solver(name, guess.warm)
        solver.set(x0=guess.w, p=parameter, lam_x0=guess.lam_w, lam_g0=guess.lam_g)
        solver.inputs["x0"][: nlp.n_z] = parameter[: nlp.n_z]
        began = time.perf_counter()
        try:
            result = solver()
        except RuntimeError:
            return Outcome("solver error", 0, time.perf_counter() - began)
        seconds, stats = time.perf_counter() - began, solver.stats()
        iterations = stats["iter_count"]
        if not stats["success"]:
            return Outcome(self._reason(name, stats["return_status"]), iterations, seconds)
        w = result["x"].copy()
        # Both solvers let a slack go a little below zero, and count that as a gain.
        w[nlp.slacks] = np.maximum(w[nlp.slacks], 0.0)
        true = self._evaluate(w=w, p=parameter)
        cost, g = float(true["f"][0]), true["g"]
        if name == "ipopt":  # it moves its result onto the bounds, perhaps out of a domain
            cost, g = cost if nlp.n_slack else float(result["f"][0]), result["g"]
        if not np.isfinite(cost + (true["slopes"][0] if name == "fatrop" else 0.0)):
            return Outcome("invalid number detected", iterations, seconds)
        broken = np.concatenate([nlp.lbg - g, g - nlp.ubg, nlp.lbw - w, w - nlp.ubw]).max()
        if not broken < nlp.allowed_violation:
            return Outcome("constraints not met", iterations, seconds)
        optimum = Guess(w, True, result["lam_x"].copy(), result["lam_g"].copy())
        return Outcome("solved", iterations, seconds, cost, optimum)

    @cached_property
    def _evaluate(self) -> Call:
        """The cost, the rows, and a sum of their slopes, with every NaN left in."""
        inputs = self.functions["nlp_f"].mx_in()
        (f,), (*_, gradient), (g, jacobian) = (
            self.functions[each].call(inputs) for each in ("nlp_f", "nlp_grad_f", "nlp_jac_g")
        )
        outputs = [ca.densify(each) for each in (f, g, ca.sum(gradient) + ca.sum(jacobian))]
        return Call(ca.Function("evaluate", inputs, outputs, ["w", "p"], ["f", "g", "slopes"]))

    def _reason(self, name: str, status: str) -> str:
        if name == "fatrop":  # it only says that it failed
            return "no convergence"
        if status != "Infeasible_Problem_Detected":
            return status.replace("_", " ").lower()
        return "infeasible" if self._nlp.may_be_infeasible else "no convergence"


def compile_derivatives(nlp: Transcription) -> bytes:
    """A shared library with the functions that the solvers call.

    No flag lets the compiler reorder or fuse arithmetic, so results equal the interpreter's.
    """
    generator = ca.CodeGenerator("derivatives.c")
    for function in Program(nlp).functions().values():
        generator.add(function)
    source = generator.dump()
    if source.count("\n") > _LONGEST:
        raise CompilerError("the model is too large to compile")
    # The optimizer's time grows faster than the code. The elimination is always optimized.
    plain = source.count("\n") > _OPTIMIZED
    source = _UNOPTIMIZED.format(source) if plain else source
    return shared_library(source + elimination.SOURCE.read_text(), "-O1", "-ffp-contract=off")
