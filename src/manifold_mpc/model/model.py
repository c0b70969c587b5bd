"""A problem's dynamics, cost and constraints as CasADi expressions, in the config's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.config.language.expressions import parse, parse_constraint
from manifold_mpc.config.problem import Cost, Linear, Problem
from manifold_mpc.config.variables import earlier
from manifold_mpc.errors import ConfigError, Key
from manifold_mpc.model.imported import casadi_function
from manifold_mpc.model.initial_states import Reachable
from manifold_mpc.model.symbols import INDEX, Symbols, evaluate

LARGE = 20  # states


@dataclass(frozen=True)
class Row:
    """One constraint, `excess <= 0` or `excess == 0`."""

    key: Key
    excess: ca.SX
    on_input: bool
    equality: bool = False
    steps: str = "all"
    soft: float | None = None
    after: int = 0
    """The stages that pass before a delayed move can reach it. It cannot be held at those."""
    timed: ca.SX | None = None
    """With the step's index left in. `excess` is then that of the first stage at which it holds."""

    def holds_at(self, stage: int, horizon: int) -> bool:
        """Stage k constrains u_k with x_k, or, if there is no input in the row, x_(k+1)."""
        if self.steps == "all":
            return stage >= self.after
        return stage == (self.after if self.steps == "first" else horizon - 1)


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


def _at(value: ca.SX, step: int) -> ca.SX:
    return ca.substitute(value, INDEX, ca.SX(step)) if ca.depends_on(value, INDEX) else value


def _quadratic(weight: Any, vector: ca.SX) -> ca.SX:
    return vector.T @ ca.DM(weight) @ vector


class Model(Symbols):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.horizon = problem.horizon or 1
        self.step_weight = np.array([entry.step_weight for entry in problem.inputs.values()])
        self.equations = self._with_carried(self._equations())
        self.dynamics = self.function("dynamics", *self.equations.values())
        sources = [self.scope[each.source] for each in problem.carried.values()]
        self.updates = [*list(self.equations.values())[: self.n_own], *sources]
        """What each state's next value depends on."""
        handed = self.x if not problem.ode else ca.vertcat(self.x[: self.n_own], *sources)
        self.hand_over = self.function("hand_over", handed)
        """What happens at the end of a sample to an ODE's state: the carried ones move on."""
        cost = problem.cost or Cost()
        self.plan_terminal_cost, self.terminal_cost = self._terminal_costs(cost)
        """The first may depend on `u`, the plan's last input. The second is its least over `u`."""
        self.stage_cost = self.timed_cost = self._stage_cost(cost)
        """The stage cost is the mean over the steps: each instant of a run takes each in turn."""
        if timed := ca.depends_on(self.timed_cost, INDEX):
            costs = [_at(self.timed_cost, k) for k in range(self.horizon)]
            self.stage_cost = ca.cse(ca.sum(ca.vertcat(*costs)) / self.horizon)
        self.rows = [self._placed(row) for row in self._rows()]
        self.is_timed = timed or any(row.timed is not None for row in self.rows)
        self.box = np.array(list(problem.ranges.values())).T
        self.reachable = Reachable(self, problem.starts) if problem.starts else None

    @property
    def is_large(self) -> bool:
        """So large that dense blocks, and a sample unrolled into one expression, cost too much."""
        return self.n_own >= LARGE

    def function(self, name: str, *values: ca.SX) -> ca.Function:
        """(x, u, p) -> the values, as one dense column."""
        column = ca.densify(ca.vertcat(ca.SX(0, 1), *values))
        return ca.Function(name, [self.x, self.u, self.p], [column])

    def draw(self, rng: np.random.Generator, count: int, held_out: bool = False) -> np.ndarray:
        """Starts. Those that are `held_out` come from rows of a log that no others come from."""
        if self.reachable:
            return self.reachable.draw(rng, count, held_out)
        return self.in_box(rng, count)

    def in_box(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(self.box[0], self.box[1], size=(count, self.box.shape[1]))

    def join(self, x: np.ndarray, p: np.ndarray, last_input: np.ndarray) -> np.ndarray:
        parts = [x, p, last_input] if self.appends_previous else [x, p]
        return np.concatenate(parts, axis=-1)

    def excess(self, x: Any, u: Any, p: Any, x_next: Any, stage: Any = None) -> ca.SX:
        """Every row's excess over a stage of a plan or, without `stage`, over a step of a run."""
        if stage is None:
            now, then = self._excess(x, u, p), self._excess(x_next, u, p)
        else:
            now = self._timed_excess(x, u, p, stage)
            then = self._timed_excess(x_next, u, p, stage + 1)
        return ca.vertcat(
            ca.SX(0, 1), *[(now if row.on_input else then)[i] for i, row in enumerate(self.rows)]
        )

    def violations(self, x: np.ndarray, u: np.ndarray, p: np.ndarray, x_next: np.ndarray) -> Any:
        """How far each row is broken, at each stage of a plan."""
        excess = rowwise(self._stage_excess, x, u, p, x_next, np.arange(len(x))[:, None])
        return np.where([row.equality for row in self.rows], abs(excess), np.maximum(excess, 0))

    @cached_property
    def _excess(self) -> ca.Function:
        return self.function("excess", *[row.excess for row in self.rows])

    @cached_property
    def _timed_excess(self) -> ca.Function:
        values = [row.excess if row.timed is None else row.timed for row in self.rows]
        column = ca.densify(ca.vertcat(ca.SX(0, 1), *values))
        return ca.Function("timed_excess", [self.x, self.u, self.p, INDEX], [column])

    @cached_property
    def _stage_excess(self) -> ca.Function:
        arguments = [self.x, self.u, self.p, ca.SX.sym("next", self.n_x), ca.SX.sym("k")]
        return ca.Function("stage_excess", arguments, [self.excess(*arguments)])

    @cached_property
    def _linear(self) -> Linear | None:
        """In discrete time."""
        linear = self.problem.linear
        if linear and linear.continuous:
            from manifold_mpc.model.linear import discrete  # SciPy is slow to import

            return discrete(linear, self.problem.dt)
        return linear

    def _equations(self) -> dict[Key, ca.SX]:
        if linear := self._linear:
            values = ca.DM(linear.A) @ self.x[: self.n_own] + ca.DM(linear.B) @ self.u
            for matrix, names in (
                (linear.E, self.problem.parameters),
                (linear.F, self.problem.references),
            ):
                if matrix:
                    values += ca.DM(matrix) @ ca.vertcat(*[self.scope[name] for name in names])
            return {("linear", "A", i): values[i] for i in range(self.n_own)}
        form = "ode" if self.problem.ode else "next"
        if isinstance(texts := getattr(self.problem, form), str):
            by_state = casadi_function.equations(self.problem, self.scope, (form,))
            return {(form, name): by_state[name] for name in self.problem.states}
        return {
            (form, name): evaluate(parse(texts[name]), self.scope, (form, name))
            for name in self.problem.states
        }

    def _with_carried(self, equations: dict[Key, ca.SX]) -> dict[Key, ca.SX]:
        problem = self.problem
        acting = [self.scope[earlier(name, each.delay)] for name, each in problem.inputs.items()]
        for key, value in equations.items():
            if ca.depends_on(value, INDEX):
                raise ConfigError(key, "`step` is for costs and constraints. Make time a state.")
            equations[key] = ca.substitute(value, self.u, ca.vertcat(*acting))
        return equations | {
            ("carried", name): ca.SX(0) if problem.ode else self.scope[each.source]
            for name, each in problem.carried.items()
        }

    def feeding(self, value: ca.SX) -> np.ndarray:
        """The states that a value depends on, directly or through other states."""
        found = np.array(ca.which_depends(value, self.x, 1, False))
        while True:
            used = ca.vertcat(ca.SX(0), *compress(self.updates, found))
            found, before = found | ca.which_depends(used, self.x, 1, False), found
            if (found == before).all():
                return found

    def _placed(self, row: Row) -> Row:
        inputs = self.problem.inputs
        if not (row.on_input or row.soft) and any(each.delay for each in inputs.values()):
            own = compress(self.updates[: self.n_own], self.feeding(row.excess))
            acting = ca.vertcat(row.excess, *own)
            delays = [
                k
                for name, each in inputs.items()
                for k in range(each.delay + 1)
                if ca.depends_on(acting, self.scope[earlier(name, k)])
            ]
            past = [self.scope[n] for n in self.problem.carried if n not in self.problem.previews]
            direct = ca.depends_on(row.excess, ca.vertcat(*past))
            row = replace(row, after=0 if direct else min(delays, default=0))
        if not ca.depends_on(row.excess, INDEX):
            return row
        first = self.horizon - 1 if row.steps == "last" else row.after
        return replace(row, excess=_at(row.excess, first + (not row.on_input)), timed=row.excess)

    def _stage_cost(self, cost: Cost) -> ca.SX:
        stage = evaluate(parse(cost.stage or "0"), self.scope, ("cost", "stage"))
        for weight, vector in ((cost.Q, self.x[: self.n_own]), (cost.R, self.u)):
            if weight:
                stage = stage + _quadratic(weight, vector)
        return stage

    def _terminal_costs(self, cost: Cost) -> tuple[ca.SX, ca.SX]:
        """The terminal cost after the last input `u`, and as a function of the states alone."""
        if isinstance(cost.terminal, list):
            terminal = _quadratic(cost.terminal, self.x[: self.n_own])
        elif cost.terminal and not cost.terminal_expression and self._linear:
            return self._infinite_horizon_costs(self._linear, cost)
        else:
            key = ("cost", "terminal")
            terminal = evaluate(parse(cost.terminal_expression or "0"), self.scope, key)
            if ca.depends_on(terminal, self.u):
                raise ConfigError(key, "there is no input at step N. Move that term to `stage`.")
            terminal = _at(terminal, self.horizon)
        return terminal, terminal

    def _infinite_horizon_costs(self, linear: Linear, cost: Cost) -> tuple[ca.SX, ca.SX]:
        """`riccati` or `lyapunov`. A previous input that is not among the states is `u`."""
        from manifold_mpc.model.linear import minimized_over, terminal_weight  # SciPy is slow

        problem, inputs = self.problem, list(self.problem.inputs)
        weight, past = terminal_weight(linear, cost, list(problem.inputs.values()))
        names = list(problem.states)
        for index, lag in past:
            name = earlier(inputs[index], lag)
            names.append(name if name in problem.carried else inputs[index])
        z = ca.vertcat(*[self.scope[name] for name in names])
        terminal, is_input = _quadratic(weight, z), np.isin(names, inputs)
        if not is_input.any():
            return terminal, terminal
        states = z[np.flatnonzero(~is_input).tolist()]
        return terminal, _quadratic(minimized_over(weight, free=is_input), states)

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
