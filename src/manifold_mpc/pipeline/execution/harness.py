"""Runs a script's `main` with its settings and files, and keeps its log and its receipt.

script.py LOG RECEIPT --input_name FILE... -- --output_name FILE... < settings.json
"""

import json
import logging
import os
import re
import resource
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from manifold_mpc.errors import FitError, UserError
from manifold_mpc.files import write_arrays
from manifold_mpc.pipeline.provenance.receipts import Receipt
from manifold_mpc.pipeline.provenance.sources import unchanged
from manifold_mpc.progress import log


class Files:
    """The inputs and outputs of a job, by their names in its rule."""

    def __init__(self, arguments: list[str]) -> None:
        self._files: dict[str, list[Path]] = {}
        self.inputs: list[Path] = []
        self.outputs: list[Path] = []
        side = self.inputs
        for argument in arguments:
            if argument == "--":
                side = self.outputs
            elif re.fullmatch(r"--\w+", argument):
                current = self._files[argument[2:]] = []
            elif argument:
                current.append(Path(argument))
                side.append(Path(argument))

    def paths(self, option: str) -> list[Path]:
        """Returns the files of an input or output, of which there may be none."""
        return self._files[option]

    def named(self, option: str) -> dict[str, Path]:
        """Returns the files of an input by their names without the suffix."""
        return {path.stem: path for path in self._files[option]}

    def path(self, option: str) -> Path:
        """Returns the one file of an input or output."""
        (path,) = self._files[option]
        return path


@contextmanager
def recording_failure(path: Path) -> Iterator[None]:
    """Writes the reason for a failed fit into the output file, so that the workflow goes on."""
    try:
        yield
    except FitError as error:
        log.warning(f"failed: {error}")
        write_arrays(path, {"failure": str(error)}, {})


def run(main: Callable[[Any, Files], None]) -> None:
    """Calls `main` with the settings, read as the type of its argument `job`, and with the files.

    All output goes to the log. Progress and errors go to the terminal as well.
    """
    log_path = Path(sys.argv[1])
    terminal = os.fdopen(os.dup(2), "w")
    with log_path.open("w") as file:  # at the level of descriptors, where the solvers print
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    label = "/".join(log_path.with_suffix("").parts).rpartition("logs/")[2]
    shown = logging.StreamHandler(terminal)
    shown.setFormatter(logging.Formatter("%(label)s: %(message)s", defaults={"label": label}))
    log.setLevel(logging.INFO)
    log.handlers = [logging.StreamHandler(sys.stderr)]
    if not os.environ.get("MANIFOLD_MPC_QUIET_JOBS"):  # under the display, which reads the logs
        log.addHandler(shown)
    logging.raiseExceptions = False  # the log itself may be on a full disk
    began = time.monotonic()
    try:
        receipt = Receipt.at(Path(sys.argv[2]))
        _make(main, sys.stdin.read(), Files(sys.argv[3:]), receipt)
    except UserError as error:
        log.error(f"error: {error}")
        sys.exit(1)
    except Exception as error:
        log.error(f"error: {type(error).__name__}: {error}")
        traceback.print_exc()
        sys.exit(1)
    os.write(
        1, f"done in {time.monotonic() - began:.1f} s, peak memory {_peak_mib()} MiB\n".encode()
    )
    sys.stdout.flush()
    os._exit(0)  # every file is closed; tearing down the modules would only take time


def _make(
    main: Callable[[Any, Files], None], settings: str, files: Files, receipt: Receipt
) -> None:
    """Runs the job, and signs its receipt if it used the files that the run digested."""
    receipt.path.unlink(missing_ok=True)
    receipt.require_planned(settings)
    fields = json.loads(settings)
    inputs = receipt.digests(files.inputs)
    with unchanged(fields.get("sources", {})):
        main(main.__annotations__["job"](**fields), files)
    receipt.sign(settings, inputs, files.outputs)


def _peak_mib() -> int:
    """Linux carries `ru_maxrss` over from the parent process, so /proc is asked where it exists."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) // 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**20
