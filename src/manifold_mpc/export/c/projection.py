"""The projection of runtime/input_set.py as C."""

import numpy as np

from manifold_mpc.export.c.syntax import render
from manifold_mpc.export.c.tape import render_tape
from manifold_mpc.runtime import active_set, input_set
from manifold_mpc.runtime.controller import ControllerParts


def render_projection(name: str, parts: ControllerParts) -> str:
    """Renders the function `_project`, or nothing if the controller projects on no constraint."""
    if (constraints := parts.input_set) is None:
        return ""
    rows, terms, _ = constraints.weights.shape
    coefficients = render_tape(
        name,
        constraints.coefficients,
        inputs=[f"(double)x[{i}]" for i in range(len(parts.interface.variables))],
        outputs=[f"q[{row}][{term}]" for row, term in np.ndindex(rows, terms)],
    )
    return render(
        "projection.c.j2",
        name,
        input_set=constraints,
        rows=rows,
        terms=terms,
        is_quadratic=terms > 1 + len(parts.interface.inputs),
        coefficients=coefficients,
        settings=input_set,
        max_steps=active_set.max_steps(len(parts.interface.inputs)),
        tolerance=active_set.TOLERANCE,
    )
