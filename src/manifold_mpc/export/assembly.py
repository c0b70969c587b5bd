"""Joining fitted maps into what the user takes away, and scoring exactly those files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import CompilerError
from manifold_mpc.errors import FitError
from manifold_mpc.export import c, timing
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.files import Record, write_text
from manifold_mpc.judging.open_loop import call_times, inverse_errors, policy_errors
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.controller import Controller, Observer
from manifold_mpc.runtime.layers import Layer, fold
from manifold_mpc.seeds import thin


def _join(maps: Sequence[Path]) -> tuple[list[Layer], Record]:
    fits = [Fit.load(path) for path in maps]
    diagnostics = {path.stem: fit.diagnostics for path, fit in zip(maps, fits, strict=True)}
    return fold([layer for fit in fits for layer in fit.layers]), {"maps": diagnostics}


def assemble_observer(maps: Sequence[Path], data: Dataset, settings: Record, path: Path) -> Record:
    try:
        layers, record = _join(maps)
    except FitError as error:
        storage.save_failure(path, str(error))
        return {"failure": str(error)}
    storage.save(path, "observer", layers, data.interface, settings)
    observer = storage.load_as(Observer, path)
    return record | {"errors": inverse_errors(observer, data)}


def assemble_controller(
    maps: Sequence[Path], data: Dataset, trained_on: Dataset, settings: Record, path: Path
) -> Record:
    """Writes `path`, and the .c and .h beside it."""
    system, source = settings["system"], path.with_suffix(".c")
    try:
        layers, record = _join(maps)
    except FitError as error:
        storage.save_failure(path, str(error))
        _write(c.failed(system), source)
        return {"failure": str(error)}
    storage.save(path, "controller", layers, data.interface, settings, data.feasible)
    controller = storage.load_as(Controller, path)
    x = data.training(3000).x.astype(np.float32).astype(float)
    exported = c.export(system, layers, data.interface, x)
    _write(exported, source)
    x = x[thin(len(x), 300)]
    record |= {
        "policies": max(each["policies"] for each in record["maps"].values()),
        "errors": policy_errors(controller, data, trained_on),
        "c_precision": exported.precision,
        "c_table_bytes": exported.table_bytes,
        "python_seconds": np.median(call_times(controller, x)),
    }
    try:
        calls = timing.run(source, system, x)
    except CompilerError as error:
        return record | {"c_note": f"C timings are left out: {error}."}
    return record | {
        "c_seconds": np.median(calls.seconds),
        "c_gap": abs(calls.moves - controller(x)).max(),
    }


def _write(exported: c.Export, source: Path) -> None:
    write_text(source, exported.source)
    write_text(source.with_suffix(".h"), exported.header)
