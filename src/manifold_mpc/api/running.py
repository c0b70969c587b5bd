"""The workflow in a child process, as the command runs it."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from manifold_mpc.api.objects import plain
from manifold_mpc.api.result import Result
from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.config.reading.overlays import path_entries
from manifold_mpc.errors import UserError
from manifold_mpc.files import write_text
from manifold_mpc.pipeline.launch import command
from manifold_mpc.pipeline.validation import validate


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    results: str | os.PathLike[str] | None,
    cores: int | None,
) -> Result:
    """Validates a config and runs the workflow on it, as `manifold_mpc.run` describes.

    Parameters
    ----------
    config : path or dict
        A config file, or a dictionary of the same shape.
    results : path or None
        The output folder, in place of the config's `results`.
    cores : int or None
        The number of processor cores to use. None uses all of them.
    """
    if cores is not None and not (isinstance(cores, int) and cores > 0):
        raise UserError(f"cores must be a whole number above zero, not {cores!r}.")
    if isinstance(config, Mapping):
        folder = Path(
            os.path.abspath(os.path.expanduser(results or config.get("results") or "results"))
        )
        data = plain(config, folder / "given")
        documents = [*from_files([]), Document("config", data | {"results": str(folder)})]
    else:
        moved = [Document("results", {"results": os.fspath(results)})] if results else []
        documents = [*from_files([Path(config)]), *moved]
    checked = validate(documents)
    folder = Path(checked.results).resolve()
    # Its own file tells the workflow where the results go. A path could not survive --config.
    file = folder / "given" / ("config.yaml" if isinstance(config, Mapping) else "results.yaml")
    layer = _with_absolute_paths(data) if isinstance(config, Mapping) else {}
    write_text(file, yaml.safe_dump(layer | {"results": ".."}, sort_keys=False, allow_unicode=True))
    options = ["--cores", str(cores or "all")]
    if isinstance(config, Mapping):
        _call(*command(file, options, required="results"))
    else:
        _call(*command(Path(config), [*options, "--configfile", str(file)], required="results"))
    return Result(folder, checked.run.systems)


def _with_absolute_paths(data: dict[str, Any]) -> dict[str, Any]:
    """Makes the paths absolute, since the config is written to another folder."""

    def absolute(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(absolute, value))
        return os.path.abspath(os.path.expanduser(value)) if isinstance(value, str) else value

    for system in filter(None, (data.get("systems") or {}).values()):
        for section, key in path_entries(system):
            section[key] = absolute(section[key])
    return data


def _call(arguments: list[str], environment: dict[str, str]) -> None:
    """Runs the workflow, and copies its output to `sys.stderr` so that a notebook shows it."""
    piped, lines = None if sys.stderr.isatty() else subprocess.PIPE, []
    with subprocess.Popen(
        arguments, env=environment, stdout=piped, stderr=piped and subprocess.STDOUT, text=True
    ) as process:
        try:
            for line in process.stdout or ():
                lines.append(line)
                sys.stderr.write(line)
            process.wait()
        except BaseException:
            try:  # as a rule it has had the interrupt too
                process.communicate(timeout=3)
            except subprocess.TimeoutExpired:
                process.send_signal(signal.SIGINT)
            raise
    if process.returncode:
        causes = [line.strip() for line in lines if "error" in line.lower() or "log:" in line]
        raise RuntimeError("\n".join(["The workflow failed; its output says why.", *causes[:10]]))
