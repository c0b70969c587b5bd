"""The operating systems that each part of the package runs on."""

import os
import sys

from manifold_mpc.errors import UserError


def require_posix(what: str) -> None:
    """Raises UserError on Windows. Solves and jobs need `fork`, signals, file locks and bash."""
    if sys.platform == "win32" or not hasattr(os, "fork"):
        raise UserError(
            f"{what} does not work on Windows. Use Linux, for example through WSL "
            "(`wsl --install`). Loading and running a saved controller, `manifold-mpc export` "
            "and `manifold-mpc init` do not need Linux."
        )
