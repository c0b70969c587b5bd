"""Writing C from Jinja templates, and compiling it with the optional compiler: `$CC`, or `cc`."""

import contextlib
import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import jinja2


class CompilerError(Exception):
    """There is no compiler, or it failed. Callers go on without it and say so."""


Made = TypeVar("Made")
_shared_folders: list[Path] = []


@cache
def c_templates(folder: Path) -> jinja2.Environment:
    """Returns the Jinja environment of the C templates in a folder.

    A line that holds only a block tag leaves nothing in the C, and an undefined name is an error.
    """
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render_c(template: Path, /, **values: object) -> str:
    """Renders a C template, which may include or import the other templates in its folder."""
    return c_templates(template.parent).get_template(template.name).render(values)


def output_of(folder: Path, given: bytes, *arguments: str) -> bytes:
    """Compiles a program in `folder`, runs it with `given` as input, and returns its output."""
    return _native(lambda command: _output(command, folder, given, arguments))


def shared_library(source: str, *flags: str) -> bytes:
    """Compiles C source into a shared library that is known to load in this process."""
    return _native(lambda command: _library(command, source, flags))


def loaded_library(source: str, *flags: str) -> ctypes.CDLL:
    """Compiles C source and loads it into this process, unless another has left it to be shared."""
    name = hashlib.sha256(repr((source, flags, _named())).encode()).hexdigest() + ".so"
    if _shared_folders and (shared := _shared_folders[-1] / name).exists():
        return ctypes.CDLL(str(shared))
    with tempfile.TemporaryDirectory() as folder:
        (library := Path(folder, name)).write_bytes(shared_library(source, *flags))
        if _shared_folders:
            with contextlib.suppress(OSError):  # a link appears whole, or not at all
                os.link(library, shared)
        return ctypes.CDLL(str(library))


def share_libraries(folder: Path) -> None:
    """Makes `loaded_library` keep its libraries in a folder, for the other jobs of a run.

    The folder must be private, and in this machine's temporary directory.
    """
    _shared_folders.append(folder)


@cache
def library_for_this_processor(source: str, *flags: str) -> ctypes.CDLL:
    """Compiles and loads C source with all of this processor's instructions, once a process."""
    try:
        return loaded_library(source, *flags, "-march=native")
    except CompilerError:
        return loaded_library(source, *flags)


def _native(make: Callable[[list[str]], Made]) -> Made:
    """`$CC` is often a cross compiler, set for the controller's target. Then `cc` is tried too."""
    try:
        return make(_named())
    except CompilerError:
        if _named() != ["cc"] and shutil.which(_named()[0]):
            with contextlib.suppress(CompilerError):
                return make(["cc"])
        raise


def _output(command: list[str], folder: Path, given: bytes, arguments: tuple[str, ...]) -> bytes:
    _compile(command, folder, *arguments, "-o", "program")
    try:
        return subprocess.check_output([folder / "program"], input=given)
    except (OSError, subprocess.CalledProcessError) as error:
        raise CompilerError(f"what {command[0]} compiles does not run here ({error})") from None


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
