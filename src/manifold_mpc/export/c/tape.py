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


def render_tape(name: str, tape: Tape, inputs: list[str], outputs: list[str]) -> str:
    """Renders statements that evaluate a tape. `inputs` and `outputs` are C expressions."""
    operands = ["1", *inputs, *[f"({literal(value, 'double')})" for value in tape.constants]]
    intermediates = {}
    for code, first, second in tape.operations.tolist():
        operation = _OPERATION_NAMES[code]
        _, pattern = OPERATIONS[operation]
        prefix = f"{name}_math_" if operation in _OWN_FUNCTIONS else ""
        variable = f"v{len(operands)}"
        intermediates[variable] = prefix + pattern.format(operands[first], operands[second])
        operands.append(variable)
    results = {
        output: [(weights[k], operands[tape.used[k]]) for k in np.flatnonzero(weights)]
        for output, weights in zip(outputs, tape.weights, strict=True)
    }
    return render("tape.c.j2", name, intermediates=intermediates, results=results)


def render_math_functions(name: str, tapes: Sequence[Tape]) -> str:
    """Renders the definitions of those of our own math functions that the tapes need."""
    used = {_OPERATION_NAMES[code] for tape in tapes for code in tape.operations[:, 0]}
    called = {each for operation in used for each in _OWN_FUNCTIONS.get(operation, [])}
    return render("tape.libm.j2", name, needed=used | called)
