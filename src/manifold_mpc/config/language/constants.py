"""Evaluating arithmetic in place of a number, such as `pi / 4` or a constant of the system.

This happens during validation, so a validated config holds plain numbers.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from copy import copy
from typing import Any

from manifold_mpc.config.language.expressions import (
    FUNCTIONS,
    OPERATORS,
    Program,
    check_calls,
    names,
    parse,
    run,
    tables_called,
)
from manifold_mpc.errors import UserError, unknown

SETTINGS = ("dt", "horizon")  # keys of a system that its expressions may use by name
_NOT_IN_MATH: dict[str, Any] = {
    "abs": abs,
    "min": min,
    "max": max,
    "mod": lambda a, b: a - b * math.floor(a / b),  # not `%`, to round as the model does
    "sign": lambda x: (x > 0) - (x < 0),
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **OPERATORS,
    "^": math.pow,
    **{name: _NOT_IN_MATH.get(name) or getattr(math, name) for name in FUNCTIONS},
}


class Constants:
    """The constants of one system, as written. Each is evaluated when it is first needed."""

    def __init__(self, system: Mapping[str, Any]) -> None:
        tunable = system.get("tunable")
        self._tunables: dict[str, frozenset[str]] = {
            name: frozenset([name]) for name in (tunable if isinstance(tunable, dict) else ())
        }
        """The tunable constants on which each constant depends, once it is evaluated."""
        self.variables = {
            name
            for section in ("states", "inputs", "references", "parameters")
            if isinstance(listed := system.get(section), dict | list)
            for name in listed
            if isinstance(name, str) and name not in self._tunables
        }
        define = system.get("define")
        self.texts = {
            "pi": math.pi,
            **{key: system[key] for key in SETTINGS if system.get(key) is not None},
            **(define if isinstance(define, dict) else {}),
        }
        self.values: dict[str, float] = {}
        tables = system.get("tables")
        # Their numbers of arguments are not known before they are validated.
        self.tables = dict.fromkeys(map(str, tables) if isinstance(tables, dict) else ())

    def value(self, program: Program, indices: Mapping[str, int] | None = None) -> float:
        """Evaluates a program. The `indices` of enclosing ranges hide constants of their name."""
        value = self.default(program, indices)
        for name in sorted(self._tunables_of(names(program).difference(indices or ()))):
            raise UserError(
                f"{name} is `tunable`, but this number is fixed. A tunable constant may stand in "
                "the cost, in `step_weight`, in constraints and in bounds. Give a number here."
            )
        return value

    def tunables_in(self, program: Program) -> frozenset[str]:
        """Returns the tunable constants on which a program depends."""
        self.default(program)
        return self._tunables_of(names(program))

    def tuned(self, values: Mapping[str, float]) -> "Constants":
        """Returns the constants with these values for the tunable ones."""
        other = copy(self)
        fixed = {name: v for name, v in self.values.items() if not self._tunables[name]}
        other.values = fixed | dict(values)
        return other

    def default(self, program: Program, indices: Mapping[str, int] | None = None) -> float:
        """Evaluates a program as `value` does, but lets tunable constants have their defaults."""
        self._refuse_tables(program)
        scope = {name: float(index) for name, index in (indices or {}).items()}
        for name in sorted(names(program) - scope.keys()):
            if name not in self.values:
                self._evaluate(name)
            scope[name] = self.values[name]
        return _run(program, scope)

    def _tunables_of(self, used: set[str]) -> frozenset[str]:
        return frozenset().union(*[self._tunables[name] for name in used])

    def _evaluate(self, first: str) -> None:
        # Each name on the path, with the names that it uses and that are still to be looked at.
        # There is no recursion, since a chain of definitions may be thousands long.
        path = {first: self._used_by(first)}
        while path:
            name = next(reversed(path))
            needed = next((each for each in path[name] if each not in self.values), None)
            if needed is None:
                self.values[name] = _run(self._program(name), self.values)
                self._tunables.setdefault(name, self._tunables_of(names(self._program(name))))
                path.popitem()
            elif needed in path:
                cycle = " -> ".join([*list(path)[list(path).index(needed) :], needed])
                raise UserError(f"circular definition: {cycle}. Change one of these.")
            else:
                path[needed] = self._used_by(needed)

    def _used_by(self, name: str) -> Iterator[str]:
        return iter(sorted(names(self._program(name))))

    def _program(self, name: str) -> Program:
        if name in self.variables:
            raise UserError(f"a constant is needed here, but {name} varies. Give a number.")
        if name not in self.texts:
            raise UserError(
                f"expected a number, but found the {unknown('constant', name, self.texts)}"
            )
        if isinstance(self.texts[name], list):
            raise UserError(f"{name} is a list. Name one element, as in `{name}[0]`.")
        program = parse(str(self.texts[name]))
        self._refuse_tables(program)
        return program

    def _refuse_tables(self, program: Program) -> None:
        check_calls(program, self.tables)
        for table, _ in tables_called(program):
            raise UserError(
                f"the table {table} can be used in the model, the cost and the constraints, but "
                "not in place of a number. Give the number."
            )


def _run(program: Program, scope: Mapping[str, float]) -> float:
    try:
        return float(run(program, float, scope, _OPERATIONS))
    except (ArithmeticError, ValueError):
        return math.nan


# Pydantic's own context is fixed by the caller of the outermost model, so it cannot hold these.
_CURRENT: ContextVar[Constants | None] = ContextVar("constants", default=None)


@contextmanager
def of_system(system: Any) -> Iterator[None]:
    """Lets numbers use the system's constants for the duration of the block."""
    token = _CURRENT.set(Constants(system) if isinstance(system, Mapping) else None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def check_functions(program: Program) -> None:
    """Raises UserError if a program calls what is neither built in nor a table of the system."""
    if tables_called(program):
        check_calls(program, (_CURRENT.get() or Constants({})).tables)


def tunable_number(text: str) -> float | None:
    """Returns the default value of an expression in tunable constants, and None for any other."""
    with suppress(UserError):  # which `number` reports
        if (known := _CURRENT.get()) and known.tunables_in(parse(text)):
            return known.default(parse(text))
    return None


def number(text: str) -> float:
    """Evaluates a number or a constant expression, or raises UserError."""
    with suppress(ValueError):
        return float(text)
    if re.fullmatch(r"[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?", text):
        raise UserError(
            f"{text!r} has a comma. Write decimals with a point, and thousands with no separator."
        )
    value = (_CURRENT.get() or Constants({})).value(parse(text))
    if not math.isfinite(value):
        raise UserError(f"{text[:60]!r} has no finite value. Check its divisors and arguments.")
    return value
