"""Joining fitted maps into one controller or observer, or recording that a fit failed."""

from collections.abc import Sequence
from pathlib import Path

from manifold_mpc.export.c.source import failed_c, write_c
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.layers import fold


def join(maps: Sequence[Path]) -> Fit:
    """Composes the maps, and keeps each one's diagnostics under its name."""
    fits = [Fit.load(path) for path in maps]
    diagnostics = {path.stem: fit.diagnostics for path, fit in zip(maps, fits, strict=True)}
    return Fit(fold([layer for fit in fits for layer in fit.layers]), diagnostics)


def write_failure(path: Path, system: str, reason: str) -> None:
    """Writes files that give the reason in place of a controller that could not be fitted."""
    storage.save_failure(path, reason)
    write_c(failed_c(system), path)
