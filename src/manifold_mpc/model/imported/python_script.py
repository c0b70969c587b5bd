"""Running the `python:` part of a model, with all the trust that running any script takes."""

import importlib
import runpy
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager, suppress
from pathlib import Path

import casadi as ca

from manifold_mpc.errors import ConfigError, unknown
from manifold_mpc.model.imported.file_tracking import files_opened, is_users

_KEY = ("python",)
_LOCK = threading.RLock()  # the working directory and the import path belong to the process
_READ: dict[tuple[object, ...], dict[Path, tuple[int, int] | None]] = {}


def named_expressions(target: str, symbols: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
    """Calls `file.py:function` with the symbols, and returns its named expressions."""
    file, function = _split(target)
    with _LOCK:
        try:
            values = _call_from_its_folder(file, function, symbols)
        except ConfigError:
            raise
        except (Exception, SystemExit) as error:
            raise ConfigError(_KEY, _explain(error, target, file)) from None
    known = {symbol.element_hash() for symbol in symbols.values()}
    for name, value in values.items():
        if not value.is_scalar() or any(s.element_hash() not in known for s in ca.symvar(value)):
            raise ConfigError(
                _KEY, f"{name!r} must be one scalar, built from the symbols passed in."
            )
    return values


def sources(target: str, variables: Sequence[str]) -> list[Path]:
    """Returns the script and all the user's files that it reads. It runs again if one changed."""
    file, function = _split(target)
    key = (file, function, Path.cwd(), *variables)
    with _LOCK:
        if key not in _READ or any(_stamp(path) != was for path, was in _READ[key].items()):
            with files_opened(file.parent) as paths:
                named_expressions(target, {name: ca.SX.sym(name) for name in variables})
            _READ[key] = {path: _stamp(path) for path in (file.resolve(), *paths)}
        return list(_READ[key])


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return path.stat().st_mtime_ns, path.stat().st_size
    return None


def _split(target: str) -> tuple[Path, str]:
    file, _, function = target.rpartition(":")
    if not function.isidentifier() or not Path(file).is_file():
        raise ConfigError(_KEY, f"expected an existing `file.py:function`, not {target!r}.")
    return Path(file).absolute(), function


def _call_from_its_folder(
    file: Path, function: str, symbols: Mapping[str, ca.SX]
) -> dict[str, ca.SX]:
    """A model whose paths count from the working directory works too."""
    try:
        with chdir(file.parent):
            return _call(file, function, symbols)
    except (OSError, RuntimeError):  # CasADi's readers raise the latter
        if Path.cwd() != file.parent:
            with suppress(OSError):
                return _call(file, function, symbols)
        raise


def _call(file: Path, function: str, symbols: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
    with _importing_from(file.parent), _symbols_refuse_float():
        module = runpy.run_path(str(file))
        if not callable(module.get(function)):
            defined = [k for k, value in module.items() if callable(value) and k[0] != "_"]
            raise ConfigError(_KEY, unknown("function", function, defined))
        returned = module[function](dict(symbols))
    if not isinstance(returned, Mapping):
        raise TypeError("it must return a dict of names and CasADi expressions")
    return {str(name): ca.SX(value) for name, value in returned.items()}


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """The user's modules are forgotten afterwards: they may change, or share names with others."""
    path, loaded, bytecode = list(sys.path), set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # a .pyc misses an edit made within the same second
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for name in [name for name in set(sys.modules) - loaded if _is_users_module(name)]:
            del sys.modules[name]
        sys.path[:], sys.dont_write_bytecode = path, bytecode


def _is_users_module(name: str) -> bool:
    spec = getattr(sys.modules[name], "__spec__", None)
    if spec is None:
        return False
    places = [spec.origin] if spec.has_location else spec.submodule_search_locations or []
    return any(is_users(Path(place)) for place in places)


class _NotANumberError(TypeError):
    """A symbol was given to code that works on numbers."""


@contextmanager
def _symbols_refuse_float() -> Iterator[None]:
    """CasADi turns a symbol into the float NaN, so `math.exp(x)` would pass without a word."""
    lenient = ca.SX.__float__

    def strict(value: ca.SX) -> float:
        if not value.is_constant():
            raise _NotANumberError("a CasADi symbol has no numeric value")
        return lenient(value)

    ca.SX.__float__ = strict
    try:
        yield
    finally:
        ca.SX.__float__ = lenient


def _explain(error: BaseException, target: str, file: Path) -> str:
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).is_file() and is_users(Path(frame.filename))
    ]
    place = ""
    if frames:
        other = "" if Path(frames[-1].filename) == file else f" of {frames[-1].filename}"
        place = f" at line {frames[-1].lineno}{other}"
    cause = f"{type(error).__name__}: {str(error)[:300]}"
    if any(isinstance(each, _NotANumberError) for each in (error, error.__cause__)):
        cause = (
            "a CasADi symbol was used as a plain number, as `math` functions and `float` do. "
            "Use CasADi's functions: `casadi.exp` for `math.exp`, and so on."
        )
    elif "truth value of a CasADi" in cause:
        cause = (
            "Python's `if`, `and`, `or`, `min` and `max` cannot decide on a CasADi symbol. "
            "Use `casadi.if_else`, `casadi.fmin` or `casadi.fmax`."
        )
    elif isinstance(error, FileNotFoundError):
        cause += f" (paths count from {file.parent})"
    return f"{target} failed{place}: {cause}"
