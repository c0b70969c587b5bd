"""The command that starts the workflow for a config file."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

from manifold_mpc.config.reading.loading import FILE_KEY, workflow_folder

SNAKEFILE = workflow_folder() / "Snakefile"
QUIET_JOBS = "MANIFOLD_MPC_QUIET_JOBS"
_OWN = ("--require-pass", "--snakemake-output")


def with_file_path(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Returns what --config gave, with the config file's URI turned back into a path.

    `command` passes a URI, as Snakemake reads a value as YAML and hands it to a cluster's shell.
    """
    uri = str(overrides.get(FILE_KEY))
    if not uri.startswith("file:///"):
        return dict(overrides)
    return {**overrides, FILE_KEY: os.fsdecode(unquote_to_bytes(uri.removeprefix("file://")))}


def command(
    file: Path, options: list[str], required: str = "nothing"
) -> tuple[list[str], dict[str, str]]:
    """Returns the arguments and the environment that start the workflow.

    All options but our own are Snakemake's. `required` is what the exit code 0 promises; see
    `console.messages.exit_code`.
    """
    pointer = f"{FILE_KEY}={file.resolve().as_uri()}"
    environment = dict(os.environ)
    require_pass, verbatim = (flag in options for flag in _OWN)
    # Snakemake keeps only the last --config, so ours has to join the user's.
    options = [
        part
        for each in options
        if each not in _OWN
        for part in (each.split("=", 1) if each.startswith("--config=") else [each])
    ]
    given = [index for index, option in enumerate(options) if option in ("--config", "-C")]
    if given:
        options.insert(given[-1] + 1, pointer)
    else:
        options += ["--config", pointer]
    if not any(each.startswith(("--cores", "-c", "--jobs", "-j", "--profile")) for each in options):
        options += ["--cores", "all"]
    if not (
        verbatim
        or any(each.startswith(("--logger", "--verbose", "--quiet", "-q")) for each in options)
    ):
        options += ["--logger", "manifold-mpc"]
        environment[QUIET_JOBS] = "1"
    program = [sys.executable, "-P", str(workflow_folder() / "workflow" / "run.py")]
    required = "pass" if require_pass else required
    return [*program, required, "-s", str(SNAKEFILE), *options], environment
