"""A problem's dynamics, cost and constraints as CasADi expressions, in the config's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.config.constants import SETTINGS
from manifold_mpc.config.expressions import parse, parse_constraint
from manifold_mpc.config.problem import Cost, Linear, Problem
from manifold_mpc.errors import ConfigError, Key, unknown
from manifold_mpc.mpc.symbols import build_scope, evaluate


@dataclass(frozen=True)
class Row:
    """One constraint, `excess <= 0` or `excess == 0`."""

    key: Key
    excess: ca.SX
    on_input: bool
    equality: bool = False
    steps: str = "all"
    soft: float | None = None

    def holds_at(self, stage: int, horizon: int) -> bool:
        """Stage k constrains u_k with x_k, or, if there is no input in the row, x_(k+1)."""
        return self.steps == "all" or stage == (0 if self.steps == "first" else horizon - 1)


def rowwise(function: ca.Function, *arguments: np.ndarray) -> np.ndarray:
    """Calls a function with one output on each row of the arguments."""
    count, chunks = len(arguments[0]), [np.empty((0, function.numel_out(0)))]
    if not function.numel_out(0):
        return np.empty((count, 0))
    for start in range(0, count, 20_000):
        parts = [np.asarray(each[start : start + 20_000], float) for each in arguments]
        size = len(parts[0])
        columns = [part.T if part.size else ca.DM(0, size) for part in parts]
        chunks.append(function.map(size)(*columns).full().T)
    return np.vstack(chunks)


def sides(bounds: Sequence[tuple[float | None, float | None]]) -> tuple[np.ndarray, np.ndarray]:
    return (
        np.array([-np.inf if low is None else low for low, _ in bounds]),
        np.array([np.inf if high is None else high for _, high in bounds]),
    )


class Symbols:
    """The variables and definitions of a problem, which need not have a model.

    A point is a row of the states, the references and, where used, the previous inputs.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.scope = build_scope(problem)
        self.x, self.u, self.p = (
            ca.vertcat(ca.SX(0, 1), *[self.scope[name] for name in names])
            for names in (problem.states, problem.inputs, problem.given)
        )
        self.n_x, self.n_u, self.n_p = len(problem.states), len(problem.inputs), len(problem.given)
        self.low, self.high = sides([entry.bounds for entry in problem.inputs.values()])
        self.max_step = np.array([entry.max_step or np.inf for entry in problem.inputs.values()])

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """The states, the references, and the previous inputs."""
        n_x, n = self.n_x, self.n_x + self.n_p
        return [points[..., :n_x], points[..., n_x:n], points[..., n:]]

    def observable(self, name: str, key: Key = ()) -> ca.SX:
        if name not in self.scope:
            hidden = {*self.problem.inputs, "pi", *SETTINGS}
            valid = [n for n in self.scope if n not in hidden]
            raise ConfigError(key, unknown("state or definition", name, valid))
        if name in self.problem.given:
            raise ConfigError(key, f"{name} joins x* by itself. Remove it here.")
        if ca.depends_on(self.scope[name], self.u):
            raise ConfigError(key, f"{name} depends on an input, which is not known beforehand.")
        return self.scope[name]

    def observer(self, names: Sequence[str]) -> ca.Function:
        """(x, p) -> the named states and definitions."""
        return ca.Function("observe", [self.x, self.p], [ca.vertcat(*map(self.observable, names))])


class Model(Symbols):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.horizon = problem.horizon or 1
        self.step_weight = np.array([entry.step_weight for entry in problem.inputs.values()])
        self.equations = self._equations()
        self.dynamics = self.function("dynamics", *self.equations.values())
        self.stage_cost, self.terminal_cost = self._costs(problem.cost or Cost())
        self.rows = self._rows()
        self.box = np.array(list(problem.ranges.values())).T

    def function(self, name: str, *values: ca.SX) -> ca.Function:
        """(x, u, p) -> the values, as one dense column."""
        column = ca.densify(ca.vertcat(ca.SX(0, 1), *values))
        return ca.Function(name, [self.x, self.u, self.p], [column])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(self.box[0], self.box[1], size=(count, self.box.shape[1]))

    def join(self, x: np.ndarray, p: np.ndarray, last_input: np.ndarray) -> np.ndarray:
        parts = [x, p, last_input] if self.problem.previous_input else [x, p]
        return np.concatenate(parts, axis=-1)

    def excess(self, x: Any, u: Any, p: Any, x_next: Any) -> ca.SX:
        """Every row's excess over one stage."""
        now, then = self._excess(x, u, p), self._excess(x_next, u, p)
        return ca.vertcat(
            ca.SX(0, 1), *[(now if row.on_input else then)[i] for i, row in enumerate(self.rows)]
        )

    def violations(self, x: np.ndarray, u: np.ndarray, p: np.ndarray, x_next: np.ndarray) -> Any:
        """How far each row is broken, for many stages at once."""
        excess = rowwise(self._stage_excess, x, u, p, x_next)
        return np.where([row.equality for row in self.rows], abs(excess), np.maximum(excess, 0))

    @cached_property
    def _excess(self) -> ca.Function:
        return self.function("excess", *[row.excess for row in self.rows])

    @cached_property
    def _stage_excess(self) -> ca.Function:
        arguments = [self.x, self.u, self.p, ca.SX.sym("next", self.n_x)]
        return ca.Function("stage_excess", arguments, [self.excess(*arguments)])

    @cached_property
    def _linear(self) -> Linear | None:
        """In discrete time."""
        linear = self.problem.linear
        if linear and linear.continuous:
            from manifold_mpc.mpc.linear import discrete  # SciPy is slow to import

            return discrete(linear, self.problem.dt)
        return linear

    def _equations(self) -> dict[Key, ca.SX]:
        if linear := self._linear:
            values = ca.DM(linear.A) @ self.x + ca.DM(linear.B) @ self.u
            for matrix, names in (
                (linear.E, self.problem.parameters),
                (linear.F, self.problem.references),
            ):
                if matrix:
                    values += ca.DM(matrix) @ ca.vertcat(*[self.scope[name] for name in names])
            return {("linear", "A", i): values[i] for i in range(self.n_x)}
        form = "ode" if self.problem.ode else "next"
        texts = getattr(self.problem, form)
        return {
            (form, name): evaluate(parse(texts[name]), self.scope, (form, name))
            for name in self.problem.states
        }

    def _costs(self, cost: Cost) -> tuple[ca.SX, ca.SX]:
        stage = evaluate(parse(cost.stage or "0"), self.scope, ("cost", "stage"))
        for weight, vector in ((cost.Q, self.x), (cost.R, self.u)):
            if weight:
                stage = stage + vector.T @ ca.DM(weight) @ vector
        if cost.terminal is None or cost.terminal_expression:
            key = ("cost", "terminal")
            terminal = evaluate(parse(cost.terminal_expression or "0"), self.scope, key)
            if ca.depends_on(terminal, self.u):
                raise ConfigError(key, "there is no input at step N. Move that term to `stage`.")
            return stage, terminal
        matrix: Any = cost.terminal
        if isinstance(matrix, str) and self._linear:
            from manifold_mpc.mpc.linear import terminal_weight  # SciPy is slow to import

            matrix = terminal_weight(self._linear, cost)
        return stage, self.x.T @ ca.DM(matrix) @ self.x

    def _rows(self) -> list[Row]:
        rows = []
        for name, state in self.problem.states.items():
            for sign, bound in zip((-1, 1), state.bounds, strict=True):
                if bound is not None:
                    excess = sign * (self.scope[name] - bound)
                    rows.append(Row(("states", name), excess, False, soft=state.soft))
        for index, entry in enumerate(self.problem.constraints):
            key = ("constraints", index)
            for part in parse_constraint(entry.expression):
                excess = evaluate(part.excess, self.scope, key)
                on_input = ca.depends_on(excess, self.u)
                if not on_input and not ca.depends_on(excess, self.x):
                    raise ConfigError(
                        key, "it holds no state and no input, so no move can keep it."
                    )
                rows.append(Row(key, excess, on_input, part.equality, entry.steps, entry.soft))
        return rows
