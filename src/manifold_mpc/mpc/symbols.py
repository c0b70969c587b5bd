"""Turning a problem's names and expressions into CasADi symbols."""

import graphlib
import operator
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import casadi as ca

from manifold_mpc.config import expressions
from manifold_mpc.config.constants import SETTINGS
from manifold_mpc.config.expressions import FUNCTIONS, Program
from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import ConfigError, Key, unknown
from manifold_mpc.mpc import python_model

STEP = "step"
INDEX = ca.SX.sym(
    STEP
)  # of the step along the horizon, unless a system has its own use for the name
_CASADI_NAMES = {"abs": "fabs", "min": "fmin", "max": "fmax"}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **expressions.OPERATORS,
    "^": operator.pow,
    **{name: getattr(ca, _CASADI_NAMES.get(name, name)) for name in FUNCTIONS},
}


def evaluate(program: Program, scope: Mapping[str, ca.SX], key: Key = ()) -> ca.SX:
    for kind, text in program:
        if kind == "name" and text not in scope:
            raise ConfigError(key, _unknown_name(text, scope))
    return expressions.run(program, lambda text: ca.SX(float(text)), scope, _OPERATIONS)


def _unknown_name(name: str, valid: Iterable[str]) -> str:
    if name in SETTINGS:
        return (
            f"it uses `{name}`, which the system does not give. Add `{name}: ...` beside `states`."
        )
    return unknown("name", name, valid)


def build_scope(problem: Problem) -> dict[str, ca.SX]:
    """Every name that an expression may use."""
    scope = {name: ca.SX.sym(name) for name in _variables(problem)}
    if problem.python:
        for name, value in python_model.named_expressions(problem.python, scope).items():
            if name in scope or name in problem.define:
                raise ConfigError(("python",), f"it returns {name!r}, which is taken. Rename it.")
            scope[name] = value
    scope.setdefault("pi", ca.SX(ca.pi))
    for name in SETTINGS:
        if name not in problem.define and (setting := getattr(problem, name)) is not None:
            scope.setdefault(name, ca.SX(setting))
    if STEP not in problem.define:
        scope.setdefault(STEP, INDEX)
    programs = {name: expressions.parse(text) for name, text in sorted(problem.define.items())}
    graph = {name: sorted(expressions.names(program)) for name, program in programs.items()}
    for name, used in graph.items():
        for each in used:
            if each not in scope and each not in programs:
                raise ConfigError(("define", name), _unknown_name(each, [*scope, *programs]))
    for name in graphlib.TopologicalSorter(graph).static_order():
        if name in programs:
            scope[name] = evaluate(programs[name], scope)
    return scope


def files_read(problem: Problem) -> list[Path]:
    """The user's files that the model is built from. A change to any of them reruns the system."""
    files = python_model.sources(problem.python, _variables(problem)) if problem.python else []
    return files + [Path(name) for name in [problem.function_file] if name]


def _variables(problem: Problem) -> list[str]:
    return [*problem.all_states, *problem.inputs, *problem.given]
