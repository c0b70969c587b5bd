"""A config's expressions, as CasADi's."""

import ast
import math
import operator
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import casadi as ca

NAMES = "exp log log10 sqrt sign erf sin cos tan asin acos atan atan2 sinh cosh tanh".split()
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(ca, name) for name in NAMES}
FUNCTIONS |= {"abs": ca.fabs, "min": ca.fmin, "max": ca.fmax}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}


def parse(text: object) -> ast.expr:
    """Names get a leading underscore, so that `lambda` may be one."""
    source = re.sub(r"(?<![\w.])(?=[A-Za-z])", "_", " ".join(str(text).split()))
    return ast.parse(source.replace("^", "**"), mode="eval").body


class Scope:
    """Known values, and definitions in any order."""

    def __init__(self, values: dict[str, Any], definitions: dict[str, Any]) -> None:
        self.values = {"pi": math.pi, "inf": math.inf} | values
        self.pending = dict(definitions)

    def __call__(self, text: object) -> ca.SX:
        return self.evaluate(parse(text))

    def number(self, text: object) -> float:
        return float(ca.evalf(self(text)))

    def comparisons(self, text: str) -> list[tuple[str, ca.SX, ca.SX, bool]]:
        """Each link of a chain: its text, smaller side, larger side, and whether it is `==`."""
        node = parse(text)
        if not isinstance(node, ast.Compare):
            raise ValueError(f"not a comparison: {text}")
        links = []
        for (left, right), sign in zip(
            pairwise([node.left, *node.comparators]), node.ops, strict=True
        ):
            name = re.sub(r"\b_", "", ast.unparse(ast.Compare(left, [sign], [right])))
            small, large = (right, left) if isinstance(sign, ast.GtE | ast.Gt) else (left, right)
            links.append(
                (name, self.evaluate(small), self.evaluate(large), isinstance(sign, ast.Eq))
            )
        return links

    def evaluate(self, node: ast.expr) -> ca.SX:
        match node:
            case ast.Constant(value=int() | float() as value):
                return ca.SX(float(value))
            case ast.Name(id=marked):
                name = marked[1:]
                if name in self.pending:
                    self.values[name] = self(self.pending.pop(name))
                if name not in self.values:
                    raise ValueError(f"{name} is unknown, or is defined by itself")
                return ca.SX(self.values[name])
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return OPERATORS[type(op)](self.evaluate(left), self.evaluate(right))
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)](self.evaluate(operand))
            case ast.Call(func=ast.Name(id=marked), args=arguments) if marked[1:] in FUNCTIONS:
                return FUNCTIONS[marked[1:]](*map(self.evaluate, arguments))
        raise ValueError(f"cannot read {ast.unparse(node)}")
