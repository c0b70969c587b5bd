"""Explicit model predictive control through the manifold of its policies.

The public names are those below and those of `manifold_mpc.online`. This module imports NumPy only.
"""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from manifold_mpc import platforms
from manifold_mpc.runtime.controller import Controller, Observer
from manifold_mpc.runtime.storage import load
from manifold_mpc.version import __version__

if TYPE_CHECKING:
    from manifold_mpc.api.result import Result

__all__ = ["Controller", "Observer", "__version__", "load", "run"]


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    results: str | os.PathLike[str] | None = None,
    cores: int | None = None,
) -> "Result":
    """Solves the MPC offline, trains the controllers and validates them.

    A controller that misses its goal raises no exception. Check its `verdict`.

    Parameters
    ----------
    config : path or dict
        A config file, or a dictionary of the same shape. The dictionary may hold a CasADi, do-mpc,
        python-control or SciPy model.
    results : path, optional
        The output folder, in place of the config's `results`.
    cores : int, optional
        The number of processor cores to use. By default all are used.

    Returns
    -------
    Result
        The controllers, the result tables and the path of the report.

    Raises
    ------
    ValueError
        If the config has a mistake.
    RuntimeError
        If a job of the workflow fails.
    """
    platforms.require_posix("`manifold_mpc.run`")
    from manifold_mpc.api import running

    return running.run(config, results, cores)
