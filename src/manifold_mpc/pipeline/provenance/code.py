"""Finds the library code that a script runs, so that a change to that code reruns its jobs."""

import ast
import hashlib
import re
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

from manifold_mpc.pipeline.provenance.fingerprints import file_digest

_PACKAGE = Path(__file__).resolve().parents[2]
_TEMPLATE_SUFFIXES = (".j2", ".c", ".h", ".html", ".css", ".js")
# Only these statements are parsed, as parsing the whole library would add a second to every run.
_IMPORT_STATEMENT = re.compile(
    r"^[ \t]*((?:from[ \t]+[\w.]+[ \t]+)?import\b[ \t]*(?:\((?:[^)#]|#.*)*+\)|(?:\\\n|.)*))",
    re.MULTILINE,
)
_IMPORT_CALL = re.compile(r"""import_module\(\s*f?["']([\w.]+)(\{?)""")


@cache
def code_digest(script: Path, choices: frozenset[str]) -> str:
    """Returns a digest that changes whenever one of the script's `code_files` does."""
    digests = sorted(map(file_digest, code_files(script, choices)))
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:16]


def code_files(script: Path, choices: frozenset[str], package: Path = _PACKAGE) -> set[Path]:
    """Returns the script, the package's modules that it imports at any depth, and their templates.

    A module that is imported as f"manifold_mpc.regressors.{kind}" counts only if its name is among
    `choices`. So a change to one regressor reruns the fits of that kind only.
    """
    modules: set[Path] = set()
    waiting = [script]
    while waiting:
        path = waiting.pop()
        if path not in modules:
            modules.add(path)
            waiting += _imported_files(path, package) + _computed_files(path, choices, package)
    return modules.union(*[_templates_of(module, package) for module in modules])


@cache
def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8")


@cache
def _module_file(name: str, package: Path) -> Path | None:
    """Returns the source of a module, or None if the name is not that of one in the package."""
    top, *below = name.split(".")
    if top != package.name:
        return None
    path = package.joinpath(*below)
    return next(filter(Path.is_file, [path / "__init__.py", path.with_suffix(".py")]), None)


@cache
def _imported_files(path: Path, package: Path) -> list[Path]:
    files = [_module_file(name, package) for name in _imported_names(path, package)]
    return [file for file in files if file]


def _imported_names(path: Path, package: Path) -> Iterator[str]:
    for text in _IMPORT_STATEMENT.findall(_text(path)):
        try:
            statement = ast.parse(text).body[0]
        except SyntaxError:  # a line of prose
            continue
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            module = _absolute("." * statement.level + (statement.module or ""), path, package)
            for alias in statement.names:
                if _module_file(f"{module}.{alias.name}", package):
                    yield f"{module}.{alias.name}"
                else:
                    yield module


@cache
def _computed_files(path: Path, choices: frozenset[str], package: Path) -> list[Path]:
    """Returns the modules that a file loads with `import_module`."""
    names = []
    for literal, placeholder in _import_calls(path):
        names += [literal + choice for choice in choices] if placeholder else [literal]
    files = [_module_file(_absolute(name, path, package), package) for name in names]
    return [file for file in files if file]


@cache
def _import_calls(path: Path) -> list[tuple[str, str]]:
    return _IMPORT_CALL.findall(_text(path))


def _absolute(name: str, importer: Path, package: Path) -> str:
    if not (name.startswith(".") and importer.is_relative_to(package)):
        return name
    return resolve_name(name, ".".join(importer.parent.relative_to(package.parent).parts))


@cache
def _templates_of(module: Path, package: Path) -> list[Path]:
    """Returns the templates that a module may render.

    Their names can be computed, so these are all in the module's subpackage, at any depth, and all
    that belong to no subpackage. A template of another subpackage counts if the module names it.
    """
    own = _subpackage(module, package)
    return [
        template
        for template, owner in _templates(package).items()
        if owner in (own, None) or f'{template.name}"' in _text(module)
    ]


@cache
def _templates(package: Path) -> dict[Path, str | None]:
    """Returns every template of the package, with the subpackage that it belongs to."""
    files = [file for file in package.rglob("[!.]*") if file.suffix in _TEMPLATE_SUFFIXES]
    return {file: _subpackage(file, package) for file in files}


def _subpackage(file: Path, package: Path) -> str | None:
    if not file.is_relative_to(package):
        return None
    name = file.relative_to(package).parts[0]
    return name if (package / name / "__init__.py").is_file() else None
