"""Arithmetic where a number goes: `pi / 4`, or a constant that the system defines.

It is worked out during validation, so a validated config holds plain numbers.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from manifold_mpc.config.expressions import FUNCTIONS, OPERATORS, Program, names, parse, run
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
    """Those of one system, as it was written. Each is worked out when it is first needed."""

    def __init__(self, system: Mapping[str, Any]) -> None:
        self.variables = {
            name
            for section in ("states", "inputs", "references", "parameters")
            if isinstance(listed := system.get(section), dict | list)
            for name in listed
            if isinstance(name, str)
        }
        define = system.get("define")
        self.texts = {
            "pi": math.pi,
            **{key: system[key] for key in SETTINGS if system.get(key) is not None},
            **(define if isinstance(define, dict) else {}),
        }
        self.values: dict[str, float] = {}

    def value(self, program: Program) -> float:
        for name in sorted(names(program)):
            self._work_out(name)
        return self._run(program)

    def _work_out(self, first: str) -> None:
        path = [first]  # no recursion: a chain of definitions may be thousands long
        while path:
            name = path[-1]
            if name in self.variables:
                raise UserError(f"a constant is needed here, but {name} varies. Give a number.")
            if name not in self.texts:
                raise UserError(
                    f"expected a number, but found the {unknown('constant', name, self.texts)}"
                )
            program = parse(str(self.texts[name]))
            needed = min((each for each in names(program) if each not in self.values), default=None)
            if needed is None:
                self.values[path.pop()] = self._run(program)
            elif needed in path:
                circle = " -> ".join([*path[path.index(needed) :], needed])
                raise UserError(f"circular definition: {circle}. Break the circle.")
            else:
                path.append(needed)

    def _run(self, program: Program) -> float:
        try:
            return float(run(program, float, self.values, _OPERATIONS))
        except (ArithmeticError, ValueError):
            return math.nan


# Pydantic's own context is fixed by the caller of the outermost model, so it cannot hold these.
_CURRENT: ContextVar[Constants | None] = ContextVar("constants", default=None)


@contextmanager
def of_system(system: Any) -> Iterator[None]:
    """While it lasts, numbers may use the system's constants."""
    token = _CURRENT.set(Constants(system) if isinstance(system, Mapping) else None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def number(text: str) -> float:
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
