"""Digests of what Snakemake cannot see: the library code that a job imports, and users' files."""

import ast
import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


@cache
def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def module_file(name: str) -> Path:
    return _PACKAGE.joinpath(*name.split(".")[1:]).with_suffix(".py")


@cache
def _imports(path: Path) -> frozenset[Path]:
    """The package's modules that a file imports at its top level.

    An import inside a function is left out. It marks code that only some jobs of a kind need, and
    those jobs name it themselves.
    """
    names = []
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("manifold_mpc."):
            names += [str(node.module), *[f"{node.module}.{alias.name}" for alias in node.names]]
    return frozenset(file for name in names if (file := module_file(name)).is_file())


def closure(files: Iterable[Path]) -> set[Path]:
    seen: set[Path] = set()
    waiting = list(files)
    while waiting:
        if (path := waiting.pop()) not in seen:
            seen.add(path)
            waiting += _imports(path)
    return seen


@cache
def code_digest(*files: Path) -> str:
    """Changes when any of the files does, or anything that they import from the package."""
    return hashlib.sha256("".join(sorted(map(file_digest, closure(files)))).encode()).hexdigest()[
        :16
    ]
