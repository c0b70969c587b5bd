"""Joining fitted maps into the files that the user takes away."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import CompilerError
from manifold_mpc.export import c, timing
from manifold_mpc.export.footprint import Footprint
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.files import Record, write_text
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import fold
from manifold_mpc.seeds import thin


def join(maps: Sequence[Path]) -> Fit:
    """The maps in turn, with each one's diagnostics under its name."""
    fits = [Fit.load(path) for path in maps]
    diagnostics = {path.stem: fit.diagnostics for path, fit in zip(maps, fits, strict=True)}
    return Fit(fold([layer for fit in fits for layer in fit.layers]), diagnostics)


def write_failure(path: Path, system: str, reason: str) -> None:
    storage.save_failure(path, reason)
    _write(c.failed(system), path)


def write_controller(fit: Fit, data: Dataset, origin: Record, path: Path) -> Footprint:
    """Writes `path`, and the .c and .h beside it, and tries out exactly those files."""
    system = origin["system"]
    storage.save(path, "controller", fit.layers, data.interface, origin, data.feasible)
    controller = storage.load_as(Controller, path)
    x = data.training(3000).x.astype(np.float32).astype(float)
    exported = c.export(system, fit.layers, data.interface, x)
    _write(exported, path)
    x = x[thin(len(x), 300)]
    known = Footprint(
        c_precision=exported.precision,
        c_table_bytes=exported.table_bytes,
        python_seconds=float(np.median(timing.call_times(controller, x))),
    )
    try:
        calls = timing.run(path.with_suffix(".c"), system, x)
    except CompilerError as error:
        return known.model_copy(update={"c_note": f"C timings are left out: {error}."})
    gap = abs(calls.moves - controller(x)).max()
    return known.model_copy(update={"c_seconds": np.median(calls.seconds), "c_gap": gap})


def _write(exported: c.Export, path: Path) -> None:
    write_text(path.with_suffix(".c"), exported.source)
    write_text(path.with_suffix(".h"), exported.header)
