"""Checking that the compiled C code gives the same control inputs as Python."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import CompilerError
from manifold_mpc.export.c.precision import has_kernel
from manifold_mpc.export.c.source import CCode, count_weights, generate_c, write_c
from manifold_mpc.export.verification import replay, timing
from manifold_mpc.export.verification.footprint import Footprint
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.seeds import thin

C_GAP = 3e-4  # of a move's range


def verify_c(
    system: str,
    controller: Controller,
    samples: np.ndarray,
    probes: np.ndarray,
    scale: np.ndarray,
    logs: Iterable[np.ndarray] = (),
    complete: bool = False,
) -> Footprint:
    """Compiles the C code and runs it beside Python, and again in double if float fell short.

    `probes` are rows of x*, and `scale` is a move's range. Each of `logs` is a run's measurements,
    references and moves, to try `_step` on. If the probes are `complete`, no state leads to the
    rest of the region, and float may do there what it will.
    """
    hopeful = complete and not has_kernel(controller.parts.layers)
    for precision in ("float" if hopeful else None, "double"):
        exported = generate_c(system, controller, samples, precision)
        footprint = _try_out(system, controller, exported, probes, scale, logs)
        gap = footprint.c_gap if footprint.c_gap is not None else np.inf if hopeful else 0
        if gap <= C_GAP or exported.precision == "double":
            break
    return footprint


def _try_out(
    system: str,
    controller: Controller,
    exported: CCode,
    x: np.ndarray,
    scale: np.ndarray,
    logs: Iterable[np.ndarray],
) -> Footprint:
    x = x.astype(np.float32).astype(float)
    known = Footprint(
        weights=count_weights(controller),
        c_precision=exported.precision,
        c_table_bytes=exported.table_bytes,
        python_seconds=float(np.median(timing.call_times(controller, x[thin(len(x), 200)]))),
    )
    with tempfile.TemporaryDirectory() as folder:
        write_c(exported, Path(folder, "controller"))
        try:
            calls = timing.run(Path(folder, "controller.c"), system, x)
            gaps = [
                replay.gap(Path(folder, "controller.c"), system, controller, log) for log in logs
            ]
        except CompilerError as error:
            note = f"C timings are left out, and the C code was not checked: {error}."
            return known.model_copy(update={"c_note": note})
    apart = np.vstack([calls.inputs - controller(x), *gaps])
    gap = float(np.nan_to_num(abs(apart) / scale, nan=np.inf).max())
    return known.model_copy(update={"c_seconds": float(np.median(calls.seconds)), "c_gap": gap})
