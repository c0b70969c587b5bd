"""Turning a problem's names and expressions into CasADi symbols."""

import graphlib
import operator
import runpy
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import casadi as ca

from manifold_mpc.config import expressions
from manifold_mpc.config.expressions import FUNCTIONS, Program
from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import ConfigError, Key, unknown

_CASADI_NAMES = {"abs": "fabs", "min": "fmin", "max": "fmax"}
_OPERATIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "+": (operator.add, 2),
    "-": (operator.sub, 2),
    "*": (operator.mul, 2),
    "/": (operator.truediv, 2),
    "^": (operator.pow, 2),
    "negate": (operator.neg, 1),
    **{name: (getattr(ca, _CASADI_NAMES.get(name, name)), n) for name, n in FUNCTIONS.items()},
}


def evaluate(program: Program, scope: Mapping[str, ca.SX], key: Key = ()) -> ca.SX:
    stack: list[ca.SX] = []
    for kind, text in program:
        if kind == "number":
            stack.append(ca.SX(float(text)))
        elif kind == "name":
            if text not in scope:
                raise ConfigError(key, unknown("name", text, scope))
            stack.append(scope[text])
        else:
            function, count = _OPERATIONS[text]
            stack[-count:] = [function(*stack[-count:])]
    return stack[0]


def build_scope(problem: Problem) -> dict[str, ca.SX]:
    """Every name that an expression may use."""
    scope = {name: ca.SX.sym(name) for name in [*problem.states, *problem.inputs, *problem.given]}
    if problem.python:
        for name, value in _from_python(problem.python, dict(scope)).items():
            if name in scope or name in problem.define:
                raise ConfigError(("python",), f"it returns {name!r}, which is taken. Rename it.")
            scope[name] = value
    scope.setdefault("pi", ca.SX(ca.pi))
    programs = {name: expressions.parse(text) for name, text in sorted(problem.define.items())}
    graph = {name: sorted(expressions.names(program)) for name, program in programs.items()}
    for name, used in graph.items():
        for each in used:
            if each not in scope and each not in programs:
                raise ConfigError(("define", name), unknown("name", each, [*scope, *programs]))
    for name in graphlib.TopologicalSorter(graph).static_order():
        if name in programs:
            scope[name] = evaluate(programs[name], scope)
    return scope


def files_read(problem: Problem) -> list[Path]:
    """The user's files that the model is built from. A change to any of them reruns the system."""
    return [Path(problem.python.rpartition(":")[0])] if problem.python else []


def _from_python(target: str, symbols: dict[str, ca.SX]) -> dict[str, ca.SX]:
    """Runs the user's own file, with all the trust that running any script of theirs takes."""
    file, _, function = target.rpartition(":")
    if not function.isidentifier() or not Path(file).is_file():
        raise ConfigError(("python",), f"expected an existing `file.py:function`, not {target!r}.")
    try:
        module = runpy.run_path(file)
        if not callable(module.get(function)):
            defined = [k for k, value in module.items() if callable(value) and k[0] != "_"]
            raise ConfigError(("python",), unknown("function", function, defined))
        returned = module[function](dict(symbols))
        if not isinstance(returned, Mapping):
            raise TypeError("it must return a dict of names and CasADi expressions")
        values = {str(name): ca.SX(value) for name, value in returned.items()}
    except ConfigError:
        raise
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        line = f" at line {frames[-1].lineno}" if frames else ""
        raise ConfigError(
            ("python",), f"{target} failed{line}: {type(error).__name__}: {str(error)[:300]}"
        ) from None
    known = {symbol.element_hash() for symbol in symbols.values()}
    for name, value in values.items():
        if not value.is_scalar() or any(s.element_hash() not in known for s in ca.symvar(value)):
            raise ConfigError(
                ("python",), f"{name!r} must be one scalar, built from the symbols passed in."
            )
    return values
