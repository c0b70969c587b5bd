"""Checking that the compiled C code gives the same control inputs as Python."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import CompilerError
from manifold_mpc.export.c import ties
from manifold_mpc.export.c.precision import estimator_may_use_float, has_kernel
from manifold_mpc.export.c.source import CCode, choose_precision, count_weights, generate_c, write_c
from manifold_mpc.export.verification import replay, timing
from manifold_mpc.export.verification.footprint import Footprint
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.seeds import thin

C_GAP = 3e-4  # the largest accepted difference between C and Python, in a control input's range


def verify_c(
    name: str,
    controller: Controller,
    samples: np.ndarray,
    probes: np.ndarray,
    scale: np.ndarray,
    logs: Sequence[np.ndarray] = (),
    complete: bool = False,
) -> Footprint:
    """Compiles the C code and compares it with Python, again in `double` if `float` is inaccurate.

    `_control` is compared at `probes`, which are rows of x*, and `_step` on each of `logs`, which
    holds a run's measurements, references and control inputs. `scale` is each input's range.
    `complete` says that the probes cover all x* that a state can give, so that the accuracy in
    the rest of the sampled region does not matter. An estimator gets `float` only if that agrees on
    the logs.
    """
    parts = controller.parts

    def measured(precision: str, estimator_precision: str | None) -> Footprint:
        code = generate_c(
            name, controller, samples, precision, estimator_precision=estimator_precision
        )
        footprint = measure_c(name, controller, code, probes, scale, logs)
        return footprint.model_copy(update={"c_estimator_precision": estimator_precision})

    precision = first_precision(controller, samples, complete)
    if logs and first_estimator_precision(controller) == "float":
        footprint = measured(precision, "float")
        if footprint.c_gap is not None and footprint.c_gap <= C_GAP:
            return footprint
    estimator_precision = "double" if parts.estimator else None
    footprint = measured(precision, estimator_precision)
    # Without a compiler, only a precision that `generate_c` chose itself has been checked.
    force_float = complete and not has_kernel(parts.layers)
    accurate = not force_float if footprint.c_gap is None else footprint.c_gap <= C_GAP
    if accurate or precision == "double":
        return footprint
    return measured("double", estimator_precision)


def first_precision(controller: Controller, samples: np.ndarray, complete: bool) -> str:
    """Returns the precision that `verify_c` tries first, given the same arguments."""
    if complete and not has_kernel(controller.parts.layers):
        return "float"
    return choose_precision(controller, samples)


def first_estimator_precision(controller: Controller) -> str | None:
    """Returns the same for the estimator, if there is one."""
    if not (estimator := controller.parts.estimator):
        return None
    return "float" if estimator_may_use_float(estimator, controller.parts.interface) else "double"


def measure_c(
    name: str,
    controller: Controller,
    code: CCode,
    x: np.ndarray,
    scale: np.ndarray,
    logs: Sequence[np.ndarray],
) -> Footprint:
    """Compiles this C code, and compares it with Python at the rows `x` and along the `logs`."""
    x = x.astype(np.float32).astype(float)
    footprint = Footprint(
        weights=count_weights(controller),
        c_precision=code.precision,
        c_table_bytes=code.table_bytes,
        python_seconds=float(np.median(timing.call_times(controller, x[thin(len(x), 200)]))),
    )
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "controller.c")
        write_c(code, source)
        try:
            calls = timing.run(source, name, x)
            in_runs = [replay.differences(source, name, controller, log) for log in logs]
        except CompilerError as error:
            note = f"C timings are left out, and the C code was not checked: {error}."
            return footprint.model_copy(update={"c_note": note})
    possible = ties.possible_inputs(controller, x, controller(x))
    differences = np.vstack([ties.smallest_differences(calls.inputs, possible), *in_runs])
    gap = float(np.nan_to_num(abs(differences) / scale, nan=np.inf).max())
    seconds = float(np.median(calls.seconds))
    return footprint.model_copy(update={"c_seconds": seconds, "c_gap": gap})
