"""runtime/feedback.py as C: a state struct, and `_init`, `_step` and `_follow` on it."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from manifold_mpc.export.c.layers import literal, table
from manifold_mpc.export.c.tape import statements
from manifold_mpc.runtime import divergence, domain, kalman
from manifold_mpc.runtime import estimator as filtering
from manifold_mpc.runtime.estimator import Estimator
from manifold_mpc.runtime.feedback import arguments
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.memory import reference_indices


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["table"] = lambda v, name: table("double", name, np.array(v, float), False)
    return environment


def loop(
    system: str, interface: Interface, estimator: Estimator | None, has_nearness: bool
) -> tuple[str, str]:
    """What goes at the end of the source, and what goes into the header."""
    measurements, references = arguments(interface, estimator)
    history, n_u = interface.history, len(interface.inputs)
    values: dict[str, Any] = {
        "system": system,
        "macro": system.upper(),
        "interface": interface,
        "estimator": estimator,
        "history": history,
        "has_nearness": has_nearness,
        "measurements": measurements,
        "references": references,
        "passed": reference_indices(interface, estimator),
        "n_u": n_u,
        "n_known": len(interface.variables) - interface.n_observed,
        "n_held": len(history["measure"]) if history else interface.n_observed,
        "constants": filtering,
        "kalman": kalman,
        "domain": domain,
        "divergence": divergence,
        "number": lambda value: literal(value, not estimator),
        "kept": "double" if estimator else "float",
    }
    if estimator:
        n = values["n"] = len(estimator.process)
        values["interior"] = domain.interior(n)
        inputs = [f"s[{i}]" for i in range(n)] + [f"known[{i}]" for i in range(values["n_known"])]
        for name, more in (("predict", n_u), ("sense", 0), ("show", 0)):
            tape = getattr(estimator, name)
            outputs = [f"out[{i}]" for i in range(len(tape.weights))]
            values[name] = statements(tape, inputs + [f"u[{i}]" for i in range(more)], outputs)
    source, header = (_templates().get_template(f"loop.{end}.j2").render(values) for end in "ch")
    return source, header
