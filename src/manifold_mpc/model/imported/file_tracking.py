"""Noting which of the user's files a piece of Python reads."""

import ast
import importlib.util
import inspect
import os
import site
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

_SYSTEM = ("/proc", "/sys", "/etc", "/usr/share")
_watchers: list[tuple[set[Path], set[Path]]] = []  # the files read, and those written
_LOCK = threading.RLock()  # the loader and the watchers belong to the process
CLOCK_TICK = 0.02  # seconds by which the time of a file's last change may lag
opened_by_models: set[Path] = set()
"""The user's files that Python models have read in this process."""


@cache
def _installed() -> list[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), *_SYSTEM, str(Path(__file__).parents[2])]
    return [Path(folder).resolve() for folder in folders]


def is_users(path: Path) -> bool:
    """Whether a file is the user's, and not part of Python, a package or the operating system."""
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
        here = inspect.currentframe()
        if is_users(Path(name)) and not _importing_a_library(here and here.f_back):
            writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_TRUNC | os.O_APPEND)
            for read, written in _watchers:
                (written if writes else read).add(Path(name))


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
def _watching() -> Iterator[tuple[set[Path], set[Path]]]:
    """The user's files that the block reads, and those that it writes."""
    _install()
    _watchers.append((set(), set()))
    try:
        yield _watchers[-1]
    finally:
        _watchers.pop()


@contextmanager
def _ignoring_bytecode() -> Iterator[None]:
    """Python trusts a .pyc whose source has the same size and the same time, to the second."""
    usual = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        if is_users(Path(loader.path)):
            return loader.source_to_code(loader.get_data(loader.path), loader.path)
        return usual(loader, name)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        SourceFileLoader.get_code = usual  # type: ignore[method-assign]


@contextmanager
def _importing_afresh(folder: Path) -> Iterator[None]:
    """Hides the folder's modules that the process has imported already, as a notebook may have."""
    beside, hidden = {path.stem for path in folder.glob("*")} - {"__main__"}, {}
    for name in [name for name in list(sys.modules) if name.partition(".")[0] in beside]:
        file = getattr(sys.modules[name], "__file__", None)
        if file and Path(file).resolve().is_relative_to(folder) and is_users(Path(file)):
            hidden[name] = sys.modules.pop(name)
    try:
        yield
    finally:
        sys.modules.update(hidden)


@contextmanager
def running_a_model(target: str) -> Iterator[None]:
    """Makes a Python model import its modules from source, and records the files it opens."""
    began, folder = time.time() - CLOCK_TICK, Path(target.rpartition(":")[0]).parent.resolve()
    with _LOCK, _importing_afresh(folder), _ignoring_bytecode(), _watching() as (read, written):
        yield
    for path in read - written:
        with suppress(OSError):
            if path.is_file() and path.stat().st_ctime < began:  # else the model made it
                opened_by_models.add(path.resolve())


@contextmanager
def files_opened(folder: Path) -> Iterator[list[Path]]:
    """Yields a list that finally holds the user's files that the block read and did not write."""
    found: list[Path] = []
    with _watching() as (read, written):
        yield found
    named = [each for path in read if path.suffix == ".py" for each in _named_in(path, folder)]
    kept = {path.resolve() for path in [*read, *named] if os.path.isfile(path)}
    found += sorted(kept - {path.resolve() for path in written})
