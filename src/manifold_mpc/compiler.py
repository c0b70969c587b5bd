"""The optional C compiler: `$CC`, or else `cc`."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path


class CompilerError(Exception):
    """There is no compiler, or it failed. Callers go on without it and say so."""


def compile_c(folder: Path, *arguments: str) -> None:
    command = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(command[0]) is None:
        raise CompilerError("no C compiler was found")
    try:
        done = subprocess.run(
            [*command, *arguments, "-lm"], cwd=folder, capture_output=True, text=True, timeout=600
        )
    except subprocess.TimeoutExpired:
        raise CompilerError("the C compiler took more than ten minutes") from None
    if done.returncode:
        raise CompilerError(f"the C compiler failed: {done.stderr.strip()[:300]}")
