"""IPOPT and Fatrop on a transcription, interpreted or with compiled derivatives."""

import tempfile
from pathlib import Path
from typing import Any

import casadi as ca

from manifold_mpc.compiler import compile_c
from manifold_mpc.mpc.program import FUNCTIONS, Program
from manifold_mpc.mpc.transcription import Transcription

# A warm start stays near its guess: a tiny barrier, and only a small push off the bounds.
_WARM_BARRIER = 1e-8
_WARM_PUSH = 1e-4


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
        own["max_iter"] = min(settings.max_iterations, 999)  # Fatrop's own limit
        own |= {"bound_push": _WARM_PUSH, "bound_frac": _WARM_PUSH} if warm else {}
        equality = (nlp.lbg == nlp.ubg).tolist()
        return options | nlp.structure | {"structure_detection": "manual", "equality": equality}
    own |= {"sb": "yes", "honor_original_bounds": "yes", "acceptable_tol": 100 * settings.tolerance}
    # The problem is scaled already. MUMPS's own scaling and a forced refinement only cost time.
    own |= {"mumps_scaling": 0, "mumps_permuting_scaling": 0, "min_refinement_steps": 0}
    own |= {"mumps_pivot_order": 0, "mumps_mem_percent": 100}
    if warm:
        own["warm_start_init_point"] = "yes"
        own["mu_init"] = min(_WARM_BARRIER, settings.tolerance / 10)  # where IPOPT would end
        own |= {f"warm_start_{part}_push": _WARM_PUSH for part in ("bound", "slack_bound")}
        own["warm_start_mult_bound_push"] = 1e-3  # a predicted policy comes without multipliers
    return options


def build(nlp: Transcription, name: str, library: Path | None = None) -> dict[bool, ca.Function]:
    """The solver for cold starts (False) and for warm starts (True)."""
    program = Program(nlp)
    if library:
        functions = {each: ca.external(each, str(library.resolve())) for each in FUNCTIONS}
    else:
        functions = program.functions(name)
    return {
        warm: ca.nlpsol(
            "mpc", name, program.symbolic, _options(nlp, name, warm) | {"cache": functions}
        )
        for warm in (False, True)
    }


def compile_derivatives(nlp: Transcription) -> bytes:
    """A shared library with the functions that the configured solver calls.

    No flag lets the compiler reorder or fuse arithmetic, so results equal the interpreter's.
    """
    generator = ca.CodeGenerator("derivatives.c")
    for function in Program(nlp).functions(nlp.model.problem.solver.name).values():
        generator.add(function)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "derivatives.c").write_text(generator.dump())
        flags = ["-O1", "-ffp-contract=off", "-fPIC", "-shared"]
        compile_c(folder, *flags, "derivatives.c", "-o", "derivatives.so")
        return (folder / "derivatives.so").read_bytes()
