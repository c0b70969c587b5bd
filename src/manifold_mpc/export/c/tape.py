"""A tape as C statements, and the functions of a tape that a C library may lack."""

from collections.abc import Sequence

import numpy as np

from manifold_mpc.export.c.syntax import literal, render
from manifold_mpc.runtime.expressions.tape import OPERATIONS, Tape

# tape.libm.j2 defines these, which avr-libc lacks. Each is listed with the others that it calls.
_OWN_FUNCTIONS = {
    "log1p": [],
    "expm1": [],
    "asinh": ["log1p"],
    "acosh": ["log1p"],
    "atanh": ["log1p"],
    "erf": [],
    "remainder": [],
    "erfinv": ["log1p", "erf"],
}
_OPERATION_NAMES = list(OPERATIONS)


def render_tape(
    name: str, tape: Tape, inputs: list[str], outputs: list[str], c_type: str = "double"
) -> str:
    """Renders statements that evaluate a tape. `inputs` and `outputs` are C expressions."""
    operands = ["1", *inputs, *[f"({literal(value, c_type)})" for value in tape.constants]]
    intermediates = {}
    for code, first, second in tape.operations.tolist():
        pattern = _pattern(name, _OPERATION_NAMES[code], c_type)
        variable = f"v{len(operands)}"
        intermediates[variable] = pattern.format(operands[first], operands[second])
        operands.append(variable)
    results = {
        output: [(weights[k], operands[tape.used[k]]) for k in np.flatnonzero(weights)]
        for output, weights in zip(outputs, tape.weights, strict=True)
    }
    return render("tape.c.j2", name, intermediates=intermediates, results=results, c_type=c_type)


def _pattern(name: str, operation: str, c_type: str) -> str:
    """Returns an operation's C expression in this type, with braces for its operands."""
    _, pattern = OPERATIONS[operation]
    if operation in _OWN_FUNCTIONS:  # they exist only in double
        call = f"{name}_math_{pattern}"
        return call if c_type == "double" else "(float)" + call.replace("{}", "(double){}")
    return pattern if c_type == "double" else pattern.replace(f"{operation}(", f"{operation}f(")


def render_math_functions(name: str, tapes: Sequence[Tape]) -> str:
    """Renders the definitions of those of our own math functions that the tapes need."""
    used = {_OPERATION_NAMES[code] for tape in tapes for code in tape.operations[:, 0]}
    called = {each for operation in used for each in _OWN_FUNCTIONS.get(operation, [])}
    return render("tape.libm.j2", name, needed=used | called)
