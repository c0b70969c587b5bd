"""Compiling the functions that the nonlinear solvers call."""

from pathlib import Path

import casadi as ca

from manifold_mpc.compiler import CompilerError, render_c, shared_library
from manifold_mpc.mpc.ocp.formulations import Formulations

_MAX_OPTIMIZED_LINES = 40_000  # the optimizer's time grows faster than the code
_MAX_LINES = 600_000


def compile_derivatives(formulations: Formulations) -> bytes:
    """Returns a shared library with the problem's functions and the SQP's linear solver.

    No flag lets the compiler reorder or fuse arithmetic, so results equal the interpreter's.
    """
    generator = ca.CodeGenerator("derivatives.c")
    for function in formulations.program.functions().values():
        generator.add(function)
    generated = generator.dump()
    lines = generated.count("\n")
    if lines > _MAX_LINES:
        raise CompilerError("the model is too large to compile")
    source = render_c(
        Path(__file__).with_suffix(".c.j2"),
        generated=generated,
        optimize=lines <= _MAX_OPTIMIZED_LINES,
    )
    return shared_library(source, "-O1", "-ffp-contract=off")
