"""A tape as C statements."""

import numpy as np

from manifold_mpc.export.c.layers import literal
from manifold_mpc.runtime.tape import OPERATIONS, Tape


def statements(tape: Tape, inputs: list[str], outputs: list[str]) -> str:
    names = ["1", *inputs, *[f"({literal(value, False)})" for value in tape.constants]]
    templates, lines = [template for _, template in OPERATIONS.values()], []
    for operation, a, b in tape.operations.tolist():
        lines.append(
            f"const double v{len(names)} = {templates[operation].format(names[a], names[b])};"
        )
        names.append(f"v{len(names)}")
    for output, weights in zip(outputs, tape.weights, strict=True):
        terms = [
            f"{literal(weights[k], False)} * " * bool(weights[k] != 1) + names[tape.used[k]]
            for k in np.flatnonzero(weights)
        ]
        lines.append(f"{output} = {' + '.join(terms) or 0};")
    return "\n".join(f"    {line}" for line in lines)
