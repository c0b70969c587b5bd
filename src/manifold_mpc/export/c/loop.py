"""The output-feedback loop of runtime/feedback.py as C: `_init`, `_step` and `_follow`."""

from typing import Any

import numpy as np

from manifold_mpc.export.c.syntax import render
from manifold_mpc.export.c.tape import render_tape
from manifold_mpc.runtime.controller import ControllerParts
from manifold_mpc.runtime.estimation import diagnosis, divergence, domain, kalman
from manifold_mpc.runtime.estimation import estimator as estimator_module
from manifold_mpc.runtime.estimation.estimator import FIRST_VARIANCE, Estimator
from manifold_mpc.runtime.expressions.tape import Tape
from manifold_mpc.runtime.feedback import argument_names
from manifold_mpc.runtime.layers import remembered_heads
from manifold_mpc.runtime.memory import reference_indices
from manifold_mpc.runtime.tuning import AT_BOUND


def state_type(parts: ControllerParts) -> str:
    """Returns the C type in which the loop stores x* and the past control inputs."""
    return "double" if parts.estimator else "float"


def render_loop(name: str, parts: ControllerParts, scalar: str = "double") -> str:
    """Renders the loop's functions, with any Kalman filter, which computes in the type `scalar`."""
    interface, estimator = parts.interface, parts.estimator
    measurements, references = argument_names(interface, estimator)
    n_u = len(interface.inputs)
    n_known = len(interface.variables) - interface.n_observed
    return render(
        "loop.c.j2",
        name,
        interface=interface,
        estimator=estimator,
        remembered_heads=remembered_heads(parts.layers),
        history=interface.history,
        reference_indices=reference_indices(interface, estimator),
        real=state_type(parts),
        n_u=n_u,
        n_y=len(measurements),
        n_r=len(references),
        at_bound=AT_BOUND,
        n_known=n_known,
        n_observed=interface.n_observed,
        n_current=interface.n_current,
        **(_filter_values(name, estimator, scalar, n_known=n_known, n_u=n_u) if estimator else {}),
    )


def _filter_values(
    name: str, estimator: Estimator, scalar: str, *, n_known: int, n_u: int
) -> dict[str, Any]:
    """Returns the model's functions as C, and the modules whose constants the filter shares."""
    n = len(estimator.process)
    arguments = [f"s[{i}]" for i in range(n)] + [f"known[{i}]" for i in range(n_known)]

    def statements(tape: Tape, inputs: list[str]) -> str:
        outputs = [f"out[{i}]" for i in range(len(tape.weights))]
        return render_tape(name, tape, inputs, outputs, scalar)

    return {
        "n": n,
        "scalar": scalar,
        "f": "f" if scalar == "float" else "",  # the suffix of the math functions
        "number": lambda value: _number(value, scalar),
        "first_factors": _first_factors(estimator),
        "interior": domain.interior(n),
        "predict": statements(estimator.predict, arguments + [f"u[{i}]" for i in range(n_u)]),
        "sense": statements(estimator.sense, arguments),
        "show": statements(estimator.show, arguments),
        "first_variance": FIRST_VARIANCE,
        "kalman": kalman,
        "domain": domain,
        "diagnosis": diagnosis,
        "divergence": divergence,
        "integral_action": estimator_module,
    }


def _first_factors(estimator: Estimator) -> np.ndarray | None:
    """Returns the first covariance as U D U' in one matrix, or None if it is the default."""
    covariance = estimator.first_covariance
    if np.allclose(covariance, FIRST_VARIANCE * np.eye(len(covariance)), rtol=0, atol=1e-15):
        return None
    upper = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
    roots = np.diag(upper)
    return np.triu(upper / roots, k=1) + np.diag(roots**2)


def _number(value: float, scalar: str) -> str:
    """Writes a tuning constant with no more digits than it needs."""
    return repr(float(value)) + ("f" if scalar == "float" else "")
