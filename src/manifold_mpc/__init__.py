"""Explicit model predictive control through the manifold of its policies.

The public names are those below and those of `manifold_mpc.online`. This module imports NumPy only.
"""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from manifold_mpc import platforms
from manifold_mpc.runtime.controller import Controller, Observer
from manifold_mpc.runtime.storage import load

if TYPE_CHECKING:
    from manifold_mpc.api.result import Result

__version__ = "0.1.0"
__all__ = ["Controller", "Observer", "__version__", "load", "run"]


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    results: str | os.PathLike[str] | None = None,
    cores: int | None = None,
) -> "Result":
    """Runs the workflow on a config file, or on a dict of the same shape, by default on all cores.

    A mistake in the config raises ValueError, and a failed job RuntimeError. A controller that
    fails its goal raises nothing.
    """
    platforms.require_posix("`manifold_mpc.run`")
    from manifold_mpc.api import running

    return running.run(config, results, cores)
