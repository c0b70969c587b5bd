"""The command that starts the workflow for a config file."""

import os
import sys
from pathlib import Path

from manifold_mpc.config.loading import FILE_KEY, workflow_folder

SNAKEFILE = workflow_folder() / "Snakefile"
REQUIRE_PASS = "MANIFOLD_MPC_REQUIRE_PASS"
QUIET_JOBS = "MANIFOLD_MPC_QUIET_JOBS"
_OWN = ("--require-pass", "--snakemake-output")


def command(file: Path, options: list[str]) -> tuple[list[str], dict[str, str]]:
    """The arguments and the environment. All options but our own are Snakemake's."""
    pointer, environment = f"{FILE_KEY}={file.resolve()}", dict(os.environ)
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
    if require_pass:
        environment[REQUIRE_PASS] = "1"
    return [sys.executable, "-P", "-m", "snakemake", "-s", str(SNAKEFILE), *options], environment
