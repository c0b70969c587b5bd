"""Saving a controller or an observer, and scoring exactly the file that was saved."""

from collections.abc import Sequence
from pathlib import Path

from manifold_mpc.errors import FitError
from manifold_mpc.export import assembly
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.files import Record
from manifold_mpc.judging.open_loop import inverse_errors, policy_errors
from manifold_mpc.judging.results import ControllerScores, ObserverScores
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.controller import Controller, Observer


def deliver_observer(
    maps: Sequence[Path], data: Dataset, origin: Record, path: Path
) -> ObserverScores:
    try:
        fit = assembly.join(maps)
    except FitError as error:
        storage.save_failure(path, str(error))
        return ObserverScores(failure=str(error))
    storage.save(path, "observer", fit.layers, data.interface, origin)
    errors = inverse_errors(storage.load_as(Observer, path), data)
    return ObserverScores(maps=fit.diagnostics, errors=errors)


def deliver_controller(
    maps: Sequence[Path], data: Dataset, trained_on: Dataset, origin: Record, path: Path
) -> ControllerScores:
    try:
        fit = assembly.join(maps)
    except FitError as error:
        assembly.write_failure(path, origin["system"], str(error))
        return ControllerScores(failure=str(error))
    footprint = assembly.write_controller(fit, data, origin, path)
    return ControllerScores(
        maps=fit.diagnostics,
        policies=max(each["policies"] for each in fit.diagnostics.values()),
        errors=policy_errors(storage.load_as(Controller, path), data, trained_on),
        **dict(footprint),
    )
