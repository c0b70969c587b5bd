"""Scalar expressions of x* as a list of operations, which both NumPy and C can run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np


def _erf(x: np.ndarray) -> np.ndarray:
    return np.array([math.erf(each) for each in x.tolist()])


def _erfinv(y: np.ndarray) -> np.ndarray:
    """By the normal distribution's quantile of the smaller tail, which keeps its digits."""
    tails = ((1 - np.abs(y)) / 2).tolist()
    quantile = NormalDist().inv_cdf
    sizes = [-quantile(tail) if tail > 0 else np.inf if tail == 0 else np.nan for tail in tails]
    return np.copysign(sizes, y) / math.sqrt(2)


def _remainder(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As in C, where the quotient is rounded to the nearest integer. NumPy's rounds it down."""
    pairs = zip(a.tolist(), b.tolist(), strict=True)
    return np.array([math.remainder(x, y) if y and math.isfinite(x) else np.nan for x, y in pairs])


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
    "erf": (_erf, "erf({})"),
    "erfinv": (_erfinv, "erfinv({})"),
    "remainder": (_remainder, "remainder({}, {})"),
}
FIRST_OF_FORMAT_5 = list(OPERATIONS).index("erf")  # readers of format 4 know those before it
_FUNCTIONS = [function for function, _ in OPERATIONS.values()]
_LONG = 2000  # operations, from which a tape runs them in groups
_VALUES_AT_ONCE = 2_000_000  # of such a tape, which limits its memory
# A function, the places of its results, and those of each of its operands.
_Group = tuple[Callable[..., Any], np.ndarray, list[np.ndarray]]


def _with_known_values(operations: int, constants: np.ndarray, x: np.ndarray) -> np.ndarray:
    known = 1 + x.shape[1] + len(constants)
    values = np.empty((known + operations, len(x)))
    values[0], values[1 : 1 + x.shape[1]] = 1.0, x.T
    values[1 + x.shape[1] : known] = constants[:, None]
    return values


def run(tape: np.ndarray, constants: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Evaluates a tape. The result is (values, rows): 1, x, the constants, then each operation.

    A row of `tape` is an operation and the places of its operands, the second -1 if it has none.
    """
    known = 1 + x.shape[1] + len(constants)
    values = _with_known_values(len(tape), constants, x)
    with np.errstate(all="ignore"):
        for place, (operation, a, b) in enumerate(tape.tolist(), known):
            function = _FUNCTIONS[operation]
            values[place] = function(values[a]) if b < 0 else function(values[a], values[b])
    return values


@dataclass(frozen=True)
class Tape:
    """A function of rows, whose results are `weights` times the `used` values of its operations."""

    operations: np.ndarray
    constants: np.ndarray
    used: np.ndarray
    weights: np.ndarray

    def __call__(self, *parts: np.ndarray) -> np.ndarray:
        x = np.hstack(parts)
        if len(self.operations) < _LONG:
            values = run(self.operations, self.constants, x)[self.used]
        else:
            chunks = np.array_split(x, 1 + len(x) * len(self.operations) // _VALUES_AT_ONCE)
            values = np.hstack([self._run_in_groups(chunk)[self.used] for chunk in chunks])
        finite = np.isfinite(values)
        with np.errstate(all="ignore"):
            if finite.all():
                return (self.weights @ values).T
            # As in C, a value that is not finite spoils only the results that use it.
            spoiled = (self.weights != 0) @ ~finite
            return np.where(spoiled, np.nan, self.weights @ np.where(finite, values, 0)).T

    def _run_in_groups(self, x: np.ndarray) -> np.ndarray:
        """Does as `run` does with far fewer calls, for the many like terms of a lookup table."""
        known = 1 + x.shape[1] + len(self.constants)
        values = _with_known_values(len(self.operations), self.constants, x)
        if known not in self._groups:
            self._groups[known] = _independent_groups(self.operations, known)
        with np.errstate(all="ignore"):
            for function, places, operands in self._groups[known]:
                result = function(*[values[each].ravel() for each in operands])
                values[places] = result.reshape(len(places), len(x))
        return values

    @cached_property
    def _groups(self) -> dict[int, list[_Group]]:
        return {}


def _independent_groups(tape: np.ndarray, known: int) -> list[_Group]:
    """Groups the operations of one kind that lie equally many operations after the known values."""
    depths = [0] * known
    groups: dict[tuple[int, int], list[int]] = {}
    for row, (operation, a, b) in enumerate(tape.tolist()):
        depths.append(1 + max(depths[a], depths[max(b, 0)]))
        groups.setdefault((depths[-1], operation), []).append(row)
    return [
        (_FUNCTIONS[operation], known + np.array(rows), [c for c in tape[rows, 1:].T if c[0] >= 0])
        for (_, operation), rows in sorted(groups.items())
    ]
