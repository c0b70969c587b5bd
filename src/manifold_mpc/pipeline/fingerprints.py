"""Digests of what Snakemake cannot see: the library code that a job runs, and users' files."""

import ast
import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


@cache
def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def module_file(name: str) -> Path:
    path = _PACKAGE.joinpath(*name.split(".")[1:])
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


@cache
def _mentions(path: Path) -> tuple[list[str], list[str]]:
    """The names that a file imports, and the prefixes of those that it computes."""
    names, prefixes = [], []
    for node in ast.walk(ast.parse(path.read_bytes())):
        match node:
            case ast.ImportFrom(module=str(module)) if module.startswith("manifold_mpc."):
                names += [module, *[f"{module}.{alias.name}" for alias in node.names]]
            case ast.JoinedStr([ast.Constant(str(prefix)), ast.FormattedValue()]):
                prefixes += [prefix] * prefix.startswith("manifold_mpc.")
    return names, prefixes


@cache
def _templates(module: Path) -> list[Path]:
    return list(module.parent.glob(f"{module.stem}.*.j2"))


def _imports(path: Path, choices: frozenset[str]) -> Iterator[Path]:
    names, prefixes = _mentions(path)
    chosen = [prefix + choice for prefix in prefixes for choice in choices]
    return (file for name in names + chosen if (file := module_file(name)).is_file())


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
