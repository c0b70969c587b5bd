"""The optional C compiler: `$CC`, or else `cc`."""

import contextlib
import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path


class CompilerError(Exception):
    """There is no compiler, or it failed. Callers go on without it and say so."""


def compile_c(folder: Path, *arguments: str) -> None:
    """For code that is to run on this machine."""
    _compile(_named(), folder, *arguments)


def shared_library(source: str, *flags: str) -> bytes:
    """C source as a library that is known to load in this process.

    `$CC` is often a cross compiler, set for the controller's target. Then `cc` is tried too.
    """
    try:
        return _library(_named(), source, flags)
    except CompilerError:
        if _named() != ["cc"] and shutil.which(_named()[0]):
            with contextlib.suppress(CompilerError):
                return _library(["cc"], source, flags)
        raise


def _named() -> list[str]:
    try:
        return shlex.split(os.environ.get("CC", "")) or ["cc"]
    except ValueError as error:
        raise CompilerError(f"CC is not a command ({error})") from None


def _library(command: list[str], source: str, flags: tuple[str, ...]) -> bytes:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "code.c").write_text(source)
        _compile(command, folder, *flags, "-fPIC", "-shared", "code.c", "-o", "code.so")
        try:
            ctypes.CDLL(str(folder / "code.so"))
        except OSError as error:
            reason = str(error).replace(f"{folder / 'code.so'}: ", "")
            raise CompilerError(
                f"what {command[0]} compiles does not load on this machine ({reason})"
            ) from None
        return (folder / "code.so").read_bytes()


def _compile(command: list[str], folder: Path, *arguments: str) -> None:
    if shutil.which(command[0]) is None:
        raise CompilerError("no C compiler was found")
    try:
        done = subprocess.run(
            [*command, *arguments, "-lm"], cwd=folder, capture_output=True, text=True, timeout=600
        )
    except subprocess.TimeoutExpired:
        raise CompilerError("the C compiler took more than ten minutes") from None
    except OSError as error:
        raise CompilerError(f"the C compiler does not start ({error})") from None
    if done.returncode:
        raise CompilerError(f"the C compiler failed: {done.stderr.strip()[:300]}")
