"""Digests of what Snakemake cannot see: the library code that a job runs, and users' files."""

import hashlib
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]
# Parsing the whole library would add a second to every run.
_IMPORT = re.compile(r"^ *from (manifold_mpc\.[\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_COMPUTED = re.compile(r'import_module\(f"(manifold_mpc\.[\w.]+)\{')


@cache
def file_digest(path: Path) -> str:
    """The digest of a file as this process first saw it."""
    return _digest(path)


def current_digest(path: Path) -> str | None:
    """The digest of a file as it is now, or None if it cannot be read."""
    try:
        return _digest(path)
    except OSError:
        return None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@cache
def module_file(name: str) -> Path:
    path = _PACKAGE.joinpath(*name.split(".")[1:])
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


@cache
def _mentions(path: Path) -> tuple[list[str], list[str]]:
    """The names that a file imports, and the prefixes of those that it computes."""
    text, names = path.read_text(encoding="utf-8"), []
    for module, members in _IMPORT.findall(text):
        names += [module, *[f"{module}.{each}" for each in re.findall(r"\w+", members)]]
    return names, _COMPUTED.findall(text)


@cache
def _templates(module: Path) -> list[Path]:
    return list(module.parent.glob(f"{module.stem}.*.j2"))


@cache
def _imports(path: Path, choices: frozenset[str]) -> list[Path]:
    names, prefixes = _mentions(path)
    chosen = [prefix + choice for prefix in prefixes for choice in choices]
    return [file for name in names + chosen if (file := module_file(name)).is_file()]


@cache
def code_digest(script: Path, choices: frozenset[str]) -> str:
    """Changes when a script does, or anything that it imports from the package, at any depth.

    A module that is imported as f"manifold_mpc.regressors.{kind}" counts if its name is among
    `choices`. So a change to one regressor reruns the fits of that kind only.
    """
    seen: set[Path] = set()
    waiting = [script]
    while waiting:
        if (path := waiting.pop()) not in seen:
            seen.add(path)
            waiting += _imports(path, choices)
    seen |= {template for path in seen for template in _templates(path)}
    return hashlib.sha256("".join(sorted(map(file_digest, seen))).encode()).hexdigest()[:16]
