"""A whitelist parser for the arithmetic in a config. Nothing reaches `eval`.

An expression becomes a postfix program, which `model.symbols` runs on CasADi symbols. Python's own
parser is not used: it binds `^` more loosely than `+`, and refuses names such as `lambda`.
"""

import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

from manifold_mpc.errors import UserError, unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 100
FUNCTIONS = {  # name: number of arguments
    **dict.fromkeys(["exp", "log", "log10", "sqrt", "abs", "sign", "erf"], 1),
    **dict.fromkeys(["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"], 1),
    **dict.fromkeys(["atan2", "min", "max", "mod"], 2),
}
_COMPARISONS = ("<=", ">=", "==", "<", ">")
OPERATORS: dict[str, Callable[..., Any]] = {  # all but ^, which differs between number types
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
# A call of a table puts the table on the stack like a variable, below its one or two arguments.
LOOKUPS = {"lookup 1": 1, "lookup 2": 2}  # operation: number of arguments
_ARGUMENTS = {**dict.fromkeys("+-*/^", 2), "negate": 1, **FUNCTIONS}
_ARGUMENTS |= {operation: 1 + count for operation, count in LOOKUPS.items()}
_TYPESET = str.maketrans(  # as pasted from a paper
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{MULTIPLICATION SIGN}": "*", "·": "*"}
    | {"≤": "<=", "≥": ">=", "π": "pi"}
)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z][A-Za-z0-9_]*)|(?P<sign>\*\*|<=|>=|==|[-+*/^(),<>])|(?P<other>\S)"
)

# ("number", its text), ("name", a variable or a table), or ("apply", an operator or function)
Program = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Comparison:
    """A constraint in the form `excess <= 0`, or `excess == 0` if it is an `equality`."""

    excess: Program
    equality: bool


class _Parser:
    """A recursive-descent parser that emits a postfix program."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise UserError(
                f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}. "
                "Name its parts under `define`."
            )
        self.text = text = text.translate(_TYPESET)
        self.tokens = [(m.lastgroup, m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(("end", "", len(text)))
        self.at = 0
        self.depth = 0
        self.program: list[tuple[str, str]] = []

    def take(self, *signs: str) -> str | None:
        text = self.tokens[self.at][1]
        if text not in signs:
            return None
        self.at += 1
        return text

    def fail(self, expected: str) -> UserError:
        _, text, column = self.tokens[self.at]
        found = f"{text[:20]!r} at character {column + 1}" if text else "the end"
        near = self.text[max(0, column - 40) : column + 20]
        return UserError(f"expected {expected} but found {found} in {near!r}.")

    def side(self) -> Program:
        self.program = []
        self.sum()
        return tuple(self.program)

    def end(self) -> None:
        if self.tokens[self.at][0] != "end":
            raise self.fail("an operator (+ - * / ^)")

    def sum(self) -> None:
        self.product()
        while sign := self.take("+", "-"):
            self.product()
            self.program.append(("apply", sign))

    def product(self) -> None:
        self.factor()
        while sign := self.take("*", "/"):
            self.factor()
            self.program.append(("apply", sign))

    def factor(self) -> None:
        """As in mathematics, -x^2 is -(x^2) and a^b^c is a^(b^c). MATLAB differs on the last."""
        if self.depth > MAX_DEPTH:
            raise UserError(
                f"the expression is nested more than {MAX_DEPTH} deep. "
                "Name its parts under `define`."
            )
        self.depth += 1
        if sign := self.take("+", "-"):
            self.factor()
            if sign == "-":
                self.program.append(("apply", "negate"))
        else:
            self.atom()
            if self.take("**", "^"):
                self.factor()
                self.program.append(("apply", "^"))
        self.depth -= 1

    def atom(self) -> None:
        kind, text, _ = self.tokens[self.at]
        if self.take("("):
            self.sum()
            self.close()
        elif kind in ("number", "name"):
            self.at += 1
            if kind == "name" and self.take("("):
                self.call(text)
            else:
                self.program.append((kind, text))
        else:
            raise self.fail("a number, a name or '('")

    def call(self, function: str) -> None:
        start, count = len(self.program), 1
        self.sum()
        while self.take(","):
            self.sum()
            count += 1
        self.close()
        if function in FUNCTIONS:
            _check_call(function, count, FUNCTIONS)
            self.program.append(("apply", function))
        else:
            self.program.insert(start, ("name", table_name(function, count)))
            self.program.append(("apply", f"lookup {count}"))

    def close(self) -> None:
        if not self.take(")"):
            raise self.fail("an operator or ')'")


def table_name(table: str, arguments: int) -> str:
    """Returns the name by which a program refers to a table. No variable can have such a name."""
    return f"{table}/{arguments}"


def tables_called(program: Program) -> list[tuple[str, int]]:
    """Returns each function in a program that is not built in, with its number of arguments."""
    parts = [name.partition("/") for name in sorted(names(program)) if "/" in name]
    return [(table, int(count)) for table, _, count in parts]


def check_calls(program: Program, tables: Mapping[str, int | None]) -> None:
    """Raises UserError unless each call fits one of the `tables`' numbers of arguments."""
    for function, count in tables_called(program):
        _check_call(function, count, {**tables, **FUNCTIONS})


def _check_call(function: str, count: int, known: Mapping[str, int | None]) -> None:
    if function not in known:
        raise UserError(unknown("function", function, known))
    if known[function] not in (count, None):
        raise UserError(f"{function} takes {known[function]} argument(s), not {count}.")


@lru_cache(maxsize=8192)  # more than a system can have definitions and equations
def parse(text: str) -> Program:
    """Parses an expression into a postfix program, or raises UserError. See also `check_calls`."""
    parser = _Parser(text)
    program = parser.side()
    parser.end()
    return program


def parse_constraint(text: str) -> list[Comparison]:
    """Parses one comparison, or a chain such as `0 <= h <= 2`. `<` is read as `<=`."""
    parser = _Parser(text)
    sides, signs = [parser.side()], []
    while sign := parser.take(*_COMPARISONS):
        signs.append(sign)
        sides.append(parser.side())
    if not signs:
        raise parser.fail("a comparison (<=, >= or ==)")
    parser.end()
    return [
        Comparison((*(right + left if ">" in sign else left + right), ("apply", "-")), sign == "==")
        for sign, (left, right) in zip(signs, pairwise(sides), strict=True)
    ]


def run(
    program: Program,
    number: Callable[[str], Any],
    scope: Mapping[str, Any],
    operations: Mapping[str, Callable[..., Any]],
) -> Any:
    """Evaluates a program with the arithmetic that `number` and `operations` provide."""
    stack: list[Any] = []
    for kind, text in program:
        if kind == "apply":
            count = _ARGUMENTS[text]
            stack[-count:] = [operations[text](*stack[-count:])]
        else:
            stack.append(number(text) if kind == "number" else scope[text])
    return stack[0]


def mentioned(text: str) -> set[str]:
    """Returns the names in a text, which need not be a valid expression."""
    return {match.group() for match in _TOKEN.finditer(text) if match.lastgroup == "name"}


def names(program: Program) -> set[str]:
    """Returns the names of the variables and constants in a program."""
    return {text for kind, text in program if kind == "name"}


@lru_cache(maxsize=8192)
def names_in(text: str) -> frozenset[str]:
    """Returns the names of the variables and constants in an expression."""
    return frozenset(names(parse(text)))


def reachable(start: set[str], define: Mapping[str, str]) -> set[str]:
    """Returns the names in `start`, and all that their definitions use in turn."""
    seen: set[str] = set()
    waiting = list(start)
    while waiting:
        name = waiting.pop()
        if name not in seen:
            seen.add(name)
            waiting.extend(names_in(define[name]) if name in define else ())
    return seen
