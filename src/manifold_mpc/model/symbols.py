"""Turning a problem's names and expressions into CasADi symbols."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.config.language import expressions
from manifold_mpc.config.language.constants import SETTINGS
from manifold_mpc.config.language.expressions import FUNCTIONS, Program
from manifold_mpc.config.language.tunable import Tuned
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.tables import Tables
from manifold_mpc.config.variables import split_earlier
from manifold_mpc.errors import ConfigError, Key, unknown
from manifold_mpc.model.imported import python_script
from manifold_mpc.model.imported.file_tracking import running_a_model
from manifold_mpc.runtime.discrete import evenly_allowed, nearest_allowed
from manifold_mpc.symbolic.batch import Batch, batch
from manifold_mpc.symbolic.interpolation import Interpolant

STEP = "step"
# The index of the step along the horizon, unless a system has its own use for the name.
INDEX = ca.SX.sym(STEP)
_NOT_IN_CASADI: dict[str, Callable[..., Any]] = {
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
    "mod": lambda a, b: a - b * ca.floor(a / b),  # with the sign of b; fmod has that of a
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **expressions.OPERATORS,
    "^": operator.pow,
    **{name: _NOT_IN_CASADI.get(name) or getattr(ca, name) for name in FUNCTIONS},
    **dict.fromkeys(expressions.LOOKUPS, operator.call),
}


@lru_cache(maxsize=1024)
def _number(text: str) -> ca.SX:
    return ca.SX(float(text))


def evaluate(program: Program, scope: Mapping[str, ca.SX], key: Key = ()) -> ca.SX:
    """Builds a parsed expression from the symbols in `scope`. Errors are reported at `key`."""
    for kind, text in program:
        if kind == "name" and text not in scope:
            raise ConfigError(key, _unknown_name(text, scope))
    return expressions.run(program, _number, scope, _OPERATIONS)


def _unknown_name(name: str, valid: Mapping[str, ca.SX]) -> str:
    table, _, given = name.partition("/")
    for count in expressions.LOOKUPS.values():
        if expressions.table_name(table, count) in valid:
            if given:
                return f"the table {table} takes {count} argument(s), not {given}."
            return f"{table} is a table. Give its {count} argument(s) in brackets: `{table}(...)`."
    if name in SETTINGS:
        return (
            f"the expression uses `{name}`, which the system does not give. Add `{name}: ...` "
            "beside `states`."
        )
    return unknown("name", name, valid)


class Scope(Mapping[str, ca.SX]):
    """Every name that an expression may use. A definition is built when it is first needed.

    The tables can be looked up by their `table_name`, but are not among the names that it lists.
    """

    def __init__(
        self, values: Mapping[str, ca.SX], definitions: Mapping[str, str], tables: Tables
    ) -> None:
        self._values = {name: value for name, value in values.items() if name not in definitions}
        self.tables = {name: Interpolant(t.grids, t.z or t.y) for name, t in tables.items()}
        for name, table in tables.items():
            self._values[expressions.table_name(name, len(table.grids))] = self.tables[name]
        self._definitions = definitions
        self._names = dict.fromkeys([*values, *definitions])

    def __getitem__(self, name: str) -> ca.SX:
        waiting = [name]  # and no recursion, since a chain of definitions may be thousands long
        while waiting:
            needed = waiting.pop()
            if needed in self._values:
                continue
            text = self._definitions[needed]
            if missing := [each for each in expressions.names_in(text) if each not in self._values]:
                waiting += [needed, *sorted(missing)]
            else:
                self._values[needed] = evaluate(expressions.parse(text), self._values)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names or name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def build_scope(problem: Problem) -> Scope:
    """Returns the problem's scope, or raises ConfigError if a definition uses an unknown name."""
    scope = {name: ca.SX.sym(name) for name in _variables(problem)}
    if problem.python:
        with running_a_model(problem.python):
            returned = python_script.named_expressions(problem.python, scope)
        for name, value in returned.items():
            if name in scope or name in problem.define:
                raise ConfigError(
                    ("python",), f"the function returns {name!r}, which is taken. Rename it."
                )
            scope[name] = value
    scope.setdefault("pi", ca.SX(ca.pi))
    for name in SETTINGS:
        if name not in problem.define and (setting := getattr(problem, name)) is not None:
            scope.setdefault(name, ca.SX(setting))
    if STEP not in problem.define:
        scope.setdefault(STEP, INDEX)
    fixed = {name: text for name, text in problem.define.items() if name not in problem.tunable}
    whole = Scope(scope, fixed, problem.tables)
    for name, text in sorted(problem.define.items()):
        for each in sorted(expressions.names_in(text)):
            if each not in whole:
                raise ConfigError(("define", name), _unknown_name(each, whole))
    return whole


def files_read(problem: Problem) -> list[Path]:
    """Returns the user's files that the model is built from. A change to one reruns the system."""
    files = []
    if problem.python:
        with running_a_model(problem.python):
            files = python_script.sources(problem.python, _variables(problem))
    log = problem.starts and problem.starts.log
    return files + [Path(name) for name in (problem.function_file, log) if name]


def _variables(problem: Problem) -> list[str]:
    return [*problem.all_states, *problem.inputs, *problem.given]


def sides(bounds: Sequence[tuple[float | None, float | None]]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the lower and the upper bounds as two arrays, with infinity for an open side."""
    return (
        np.array([-np.inf if low is None else low for low, _ in bounds]),
        np.array([np.inf if high is None else high for _, high in bounds]),
    )


class Symbols:
    """The variables and definitions of a problem, which need not have a model.

    A point is a row of the states, the references and, where used, the previous inputs. The
    states end in the carried ones, which may include the previous inputs.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.scope = build_scope(problem)
        self.x, self.u, self.p = (
            ca.vertcat(ca.SX(0, 1), *[self.scope[name] for name in names])
            for names in (problem.all_states, problem.inputs, problem.given)
        )
        self.n_x, self.n_u, self.n_p = self.x.numel(), self.u.numel(), self.p.numel()
        self.n_own = len(problem.states)
        self.periods = np.array([each.period or 0.0 for each in problem.all_states.values()])
        self.appends_previous = len(problem.point) > self.n_x + self.n_p
        end = len(problem.point) if self.appends_previous else self.n_x
        self.last = slice(end - len(problem.previous), end)
        self.low, self.high = sides([entry.bounds for entry in problem.inputs.values()])
        """The inputs' bounds. Where one is tunable, this is its widest."""
        self.max_step = np.array([entry.max_step or np.inf for entry in problem.inputs.values()])
        values = [entry.values for entry in problem.inputs.values()]
        self.values = values if any(values) else None
        """If any input is discrete: each input's allowed values, or None for a continuous one."""
        self.tunable = ca.vertcat(ca.SX(0, 1), *[self.scope[name] for name in problem.tunable])
        self.tunable_columns = [list(problem.given).index(name) for name in problem.tunable]
        """Where the tunable constants are in `p`."""
        self.tuned_bounds = {
            (side, i): (ca.fmax, ca.fmin)[side](self.number(bound), float(bound))
            for i, entry in enumerate(problem.inputs.values())
            for side, bound in enumerate(entry.bounds)
            if isinstance(bound, Tuned)
        }
        """The tunable bounds, by their side (0 for the lower one) and their input."""

    def number(self, value: float) -> ca.SX:
        """Returns a number of the config, as an expression if it depends on tunable constants."""
        if isinstance(value, Tuned):
            return evaluate(expressions.parse(value.text), self.scope)
        return ca.SX(value)

    def matrix(self, rows: Sequence[Sequence[float]]) -> ca.SX:
        """Does the same as `number` for a matrix."""
        found = ca.SX(ca.DM(np.array(rows, float)))
        for i, row in enumerate(rows if self.problem.tunable else ()):
            for j in (j for j, entry in enumerate(row) if isinstance(entry, Tuned)):
                found[i, j] = self.number(row[j])
        return found

    def tuned(self, value: ca.SX, values: Sequence[float] | np.ndarray) -> ca.SX:
        """Returns an expression with these values in place of the tunable constants."""
        return ca.substitute(value, self.tunable, ca.SX(ca.DM(values))) if len(values) else value

    def bounds_at(self, tuning: np.ndarray) -> list[tuple[float | None, float | None]]:
        """Returns the bounds of each state, and then of each input, at these tunable values."""

        def value(bound: float | None) -> float | None:
            return None if bound is None else float(self.tuned(self.number(bound), tuning))

        entries = (self.problem.all_states | self.problem.inputs).values()
        return [(value(each.bounds[0]), value(each.bounds[1])) for each in entries]

    def symbolic_input_bounds(self, p: ca.SX) -> list[ca.SX]:
        """Returns the inputs' lower and upper bounds at these references and parameters."""
        bounds = [ca.SX(self.low), ca.SX(self.high)]
        for (side, i), bound in self.tuned_bounds.items():
            bounds[side][i] = ca.Function("bound", [self.p], [bound])(p)
        return bounds

    def input_bounds(self, p: np.ndarray) -> list[np.ndarray]:
        """Does the same for one value of `p` or for rows of it. The results broadcast to inputs."""
        if not self.tuned_bounds:
            return [self.low, self.high]
        table = self._input_bounds(p.reshape(-1, self.n_p)).reshape(*p.shape[:-1], -1)
        return np.split(table, 2, axis=-1)

    @cached_property
    def _input_bounds(self) -> Batch:
        return batch([self.p], *self.symbolic_input_bounds(self.p))

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """Splits points into the states, the references and the previous inputs."""
        n_x, n = self.n_x, self.n_x + self.n_p
        return [points[..., :n_x], points[..., n_x:n], points[..., self.last]]

    @property
    def idle_input(self) -> np.ndarray:
        """The allowed control input that is nearest to zero."""
        return nearest_allowed(np.clip(0.0, self.low, self.high), self.values)

    def with_allowed_inputs(self, points: np.ndarray, evenly: bool = False) -> np.ndarray:
        """Moves the past values of discrete inputs in points to the nearest allowed ones.

        With `evenly`, points that fill the box evenly get each allowed value equally often.
        """
        if not self.values:
            return points
        problem = self.problem
        of_past = {name: problem.inputs[split_earlier(name)[0]] for name in problem.past_inputs}
        values = [of_past[name].values if name in of_past else None for name in problem.point]
        return (evenly_allowed if evenly else nearest_allowed)(points, values)

    def apart(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Returns the difference of two states, wrapped to half a period for periodic ones."""
        difference, periods = x - other, np.where(self.periods > 0, self.periods, np.inf)
        return difference - np.round(difference / periods) * self.periods

    def observable(self, name: str, key: Key = (), sees_inputs: bool = False) -> ca.SX:
        """Returns a state or definition, or raises ConfigError if it cannot be measured.

        With `sees_inputs`, it may depend on the inputs that are being held, as a sensor may.
        """
        if name not in self.scope:
            hidden = {*self.problem.inputs, *self.problem.appended, "pi", STEP, *SETTINGS}
            valid = [n for n in self.scope if n not in hidden]
            raise ConfigError(key, unknown("state or definition", name, valid))
        if name in self.problem.given or name in self.problem.carried:
            raise ConfigError(key, f"{name} is always part of x*. Remove it here.")
        if sees_inputs and name in self.problem.inputs:
            raise ConfigError(key, f"{name} is an input, which the controller knows. Remove it.")
        if not sees_inputs and ca.depends_on(self.scope[name], self.u):
            raise ConfigError(key, f"{name} depends on an input, which is not known beforehand.")
        if ca.depends_on(self.scope[name], INDEX):
            raise ConfigError(
                key, f"{name} depends on `step`, which exists only along the horizon."
            )
        return self.scope[name]

    def observer(self, names: Sequence[str]) -> ca.Function:
        """Returns the function from (x, p) to the named states and definitions."""
        return ca.Function("observe", [self.x, self.p], [ca.vertcat(*map(self.observable, names))])
