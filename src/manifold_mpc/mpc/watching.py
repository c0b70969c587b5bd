"""Noting which of the user's files a piece of Python reads."""

import ast
import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

_SYSTEM = ("/proc", "/sys", "/etc", "/usr/share")
_watchers: list[tuple[set[Path], set[Path]]] = []  # the files read, and those written


@cache
def _installed() -> list[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), *_SYSTEM, str(Path(__file__).parents[1])]
    return [Path(folder).resolve() for folder in folders]


def is_users(path: Path) -> bool:
    """Not part of Python, of an installed package or of the operating system."""
    path = path.resolve()
    return not {"site-packages", "dist-packages"} & set(path.parts) and not any(
        path.is_relative_to(folder) for folder in _installed()
    )


def _importing_a_library(frame: FrameType | None) -> bool:
    """What a library reads for itself on import, such as a font cache, is not the model's."""
    while frame and not frame.f_globals.get("__name__", "").startswith("manifold_mpc."):
        if frame.f_code.co_name == "<module>":
            return not is_users(Path(frame.f_code.co_filename))
        frame = frame.f_back
    return False


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watchers or event not in ("open", "sqlite3.connect"):
        return
    if not isinstance(arguments[0], str | bytes | os.PathLike):  # a file descriptor
        return
    with suppress(OSError, ValueError):
        name = os.path.abspath(os.fsdecode(arguments[0]))
        if name.endswith(".pyc") and "__pycache__" in name:
            name = importlib.util.source_from_cache(name)
        if is_users(Path(name)) and not _importing_a_library(sys._getframe(1)):
            writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_TRUNC | os.O_APPEND)
            _watchers[-1][bool(writes)].add(Path(name))


@cache
def _install() -> None:
    sys.addaudithook(_audit)  # it cannot be removed, so it idles while nothing is watched


def _named_in(source: Path, folder: Path) -> Iterator[Path]:
    """Readers written in C, as for HDF5, raise no event. Their file's name is in the source."""
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                paths = [base / node.value for base in (folder, source.parent)]
                yield from (path for path in paths if os.path.isfile(path) and is_users(path))


@contextmanager
def files_opened(folder: Path) -> Iterator[list[Path]]:
    """A list that, once the block ends, holds the user's files that it read and did not write."""
    _install()
    found: list[Path] = []
    read: set[Path] = set()
    written: set[Path] = set()
    _watchers.append((read, written))
    try:
        yield found
    finally:
        _watchers.pop()
    named = [each for path in read if path.suffix == ".py" for each in _named_in(path, folder)]
    kept = {path.resolve() for path in [*read, *named] if os.path.isfile(path)}
    found += sorted(kept - {path.resolve() for path in written})
