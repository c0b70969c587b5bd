"""One run at a time in a results folder.

Snakemake's lock is a file that outlives a killed run and has to be removed by hand. This one is
held by the process, and the operating system lets go of it when the process ends.
"""

import errno
import fcntl
import os
from pathlib import Path

from manifold_mpc.errors import UserError


def lock_results(results: Path) -> None:
    """Locks the folder until this process ends, or raises UserError if another run has it."""
    results.mkdir(parents=True, exist_ok=True)
    try:
        fcntl.flock(
            os.open(results / ".lock", os.O_CREAT | os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB
        )
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise UserError(
                f"Another run is writing to {results}. Wait for it, or stop it."
            ) from None
        return  # some network file systems have no locks
    for leftover in results.rglob(".*.partial"):
        leftover.unlink()
