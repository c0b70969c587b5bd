"""A CasADi function as C that works on several rows at once, many times as fast as CasADi's own.

No arithmetic is reordered or fused. The results equal the interpreter's, but for the last digit of
the functions that glibc has for vectors, and for `erfinv`, which CasADi has to ten digits only.
"""

import ctypes
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.compiler import CompilerError, library_for_this_processor, render_c
from manifold_mpc.symbolic.operations import IDENTITIES, NAMES

LANES = 8
FLAGS = ("-O1", "-ffp-contract=off", "-fno-math-errno")


def vectorized(function: ca.Function) -> Callable[..., None]:
    """Compiles an SX function with one dense output, or raises `CompilerError`.

    The result takes a number of rows that is a multiple of LANES, the arguments, and an array
    for the output.
    """
    run = c_function(function)
    return lambda rows, *arrays: run(rows, *map(_address, arrays))


def c_function(function: ca.Function) -> Any:
    """Returns the same as the C function `void run(int rows, const double *..., double *out)`."""
    source = render_c(
        Path(__file__).with_suffix(".rows.j2"),
        functions=vector_source(evaluate=function),
        input_sizes=[function.nnz_in(i) for i in range(function.n_in())],
        output_size=function.nnz_out(0),
    )
    run = library_for_this_processor(source, *FLAGS).run
    run.argtypes = [ctypes.c_int, *[ctypes.c_void_p] * (function.n_in() + 1)]
    return run


def _address(array: np.ndarray) -> int:
    try:  # several times as fast, but only for an array that has entries and may be written
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):
        return array.ctypes.data


def vector_source(**functions: ca.Function) -> str:
    """Returns C that defines the vector type V of W rows, and these functions by their keywords.

    Each takes a `const V *` for each of its arguments, and a `V *` for its one dense output.
    """
    arities: dict[str, int] = {}
    instructions = {name: _instructions(each, arities) for name, each in functions.items()}
    return render_c(
        Path(__file__).with_suffix(".c.j2"),
        functions=functions,
        instructions=instructions,
        operations=arities,
    )


def _instructions(function: ca.Function, arities: dict[str, int]) -> list[tuple[str, list, list]]:
    """Lists each instruction's name, targets and operands, and adds its operation to `arities`."""
    instructions = []
    for k in range(function.n_instructions()):
        kind = function.instruction_id(k)
        reads = function.instruction_input(k)
        if kind == ca.OP_INPUT:
            name = "input"
        elif kind == ca.OP_OUTPUT:
            name = "output"
        elif kind == ca.OP_CONST:
            name = "constant"
            reads = [function.instruction_constant(k)]
        elif kind in IDENTITIES:
            name = "assign"
            reads = reads[:1]
            arities[name] = 1
        elif kind in NAMES:
            name = NAMES[kind]
            arities[name] = len(reads)
        else:
            raise CompilerError("the model has an operation that is not written as C")
        instructions.append((name, function.instruction_output(k), reads))
    return instructions
