"""Scalar expressions of x* as a list of operations, which both NumPy and C can run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# An operation is stored as its place in this table, so entries are only ever appended.
OPERATIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "add": (np.add, "{} + {}"),
    "sub": (np.subtract, "{} - {}"),
    "mul": (np.multiply, "{} * {}"),
    "div": (np.divide, "{} / {}"),
    "neg": (np.negative, "-{}"),
    "sq": (np.square, "{0} * {0}"),
    "twice": (lambda a: 2 * a, "2 * {}"),
    "inv": (lambda a: 1 / a, "1 / {}"),
    "sign": (np.sign, "({0} > 0) - ({0} < 0)"),
    "lt": (lambda a, b: 1.0 * (a < b), "{} < {}"),
    "le": (lambda a, b: 1.0 * (a <= b), "{} <= {}"),
    "not": (lambda a: 1.0 * (a == 0), "{} == 0"),
    "if_else_zero": (lambda a, b: np.where(a != 0, b, 0.0), "{} != 0 ? {} : 0"),
    **{
        name: (getattr(np, name), f"{name}({{}}, {{}})")
        for name in ("pow", "atan2", "fmin", "fmax")
    },
    **{
        name: (getattr(np, name), f"{name}({{}})")
        for name in "exp log sqrt fabs sin cos tan asin acos atan sinh cosh tanh".split()
    },
    **{
        name: (getattr(np, name), f"{name}({{}})")
        for name in "asinh acosh atanh log1p expm1 floor ceil".split()
    },
    **{name: (getattr(np, name), f"{name}({{}}, {{}})") for name in ("hypot", "fmod", "copysign")},
    "eq": (lambda a, b: 1.0 * (a == b), "{} == {}"),
    "ne": (lambda a, b: 1.0 * (a != b), "{} != {}"),
    "and": (lambda a, b: 1.0 * np.logical_and(a, b), "{} != 0 && {} != 0"),
    "or": (lambda a, b: 1.0 * np.logical_or(a, b), "{} != 0 || {} != 0"),
}
_FUNCTIONS = [function for function, _ in OPERATIONS.values()]


def run(tape: np.ndarray, constants: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(values, rows): 1, x*, the constants, then each operation's result.

    A row of `tape` is an operation and the places of its operands, the second -1 if it has none.
    """
    known = 1 + x.shape[1] + len(constants)
    values = np.ones((known + len(tape), len(x)))
    values[1 : 1 + x.shape[1]], values[1 + x.shape[1] : known] = x.T, constants[:, None]
    with np.errstate(all="ignore"):
        for place, (operation, a, b) in enumerate(tape.tolist(), known):
            function = _FUNCTIONS[operation]
            values[place] = function(values[a]) if b < 0 else function(values[a], values[b])
    return values


@dataclass(frozen=True)
class Tape:
    """A function of rows. Its results are `weights` times the `used` values of the operations."""

    operations: np.ndarray
    constants: np.ndarray
    used: np.ndarray
    weights: np.ndarray

    def __call__(self, *parts: np.ndarray) -> np.ndarray:
        values = run(self.operations, self.constants, np.hstack(parts))[self.used]
        with np.errstate(all="ignore"):
            return (self.weights @ values).T
