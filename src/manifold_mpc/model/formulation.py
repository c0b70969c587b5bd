"""A problem's dynamics, cost and constraints as CasADi expressions, in the config's units."""

from dataclasses import dataclass, replace
from itertools import chain, compress, pairwise

import casadi as ca
import numpy as np

from manifold_mpc.config.language.expressions import parse, parse_constraint
from manifold_mpc.config.language.tunable import Tuned, probes
from manifold_mpc.config.problem import Constraint, Cost, Linear, Problem
from manifold_mpc.config.variables import State, earlier
from manifold_mpc.errors import ConfigError, Key
from manifold_mpc.model.dynamics import Dynamics
from manifold_mpc.model.initial_states import InitialStateDistribution
from manifold_mpc.model.symbols import INDEX, Symbols, evaluate

LARGE = 20  # states


@dataclass(frozen=True)
class Row:
    """One scalar constraint as the user wrote it, `excess <= 0` or `excess == 0`."""

    key: Key
    excess: ca.SX
    on_input: bool
    equality: bool = False
    steps: str = "all"
    soft: float | None = None
    back_off: float = 0.0
    """The MPC and the controller aim for `excess + back_off <= 0`."""
    between_samples: bool = False
    after: int = 0
    """The number of first stages that no delayed input can affect, and where it is not imposed."""
    timed: ca.SX | None = None
    """The constraint in terms of `step`. `excess` is then its value at its first stage."""

    def holds_at(self, stage: int, horizon: int) -> bool:
        """Whether the constraint is imposed at a stage.

        Stage k constrains u_k with x_k, or x_(k+1) if the constraint contains no input.
        """
        if self.steps == "all":
            return stage >= self.after
        return stage == (self.after if self.steps == "first" else horizon - 1)


def _with_options(symbols: Symbols, rows: list[Row], entry: State | Constraint) -> list[Row]:
    """Gives the rows of one state's bounds, or of one constraint, the options of that entry."""
    given = entry.back_off or 0.0
    back_offs = given if isinstance(given, list) else [given] * len(rows)
    if len(back_offs) != len(rows):
        raise ConfigError(
            (*rows[0].key, "back_off"),
            f"give one number, or a list with one for each limit, of which there are {len(rows)}.",
        )
    for (one, other), width in zip(pairwise(back_offs), widths(symbols, rows), strict=False):
        if any(back_offs) and one + other >= width:
            raise ConfigError(
                (*rows[0].key, "back_off"),
                f"the two limits are {width:g} apart, so back-offs of {one:g} and {other:g} leave "
                f"nothing between them. Keep them below {width / 2:g} on average.",
            )
    return [
        replace(row, soft=entry.soft, back_off=back_off, between_samples=entry.between_samples)
        for row, back_off in zip(rows, back_offs, strict=True)
    ]


def widths(symbols: Symbols, rows: list[Row]) -> np.ndarray:
    """Returns how far each row's limit is from an opposite one at a fixed distance, or infinity.

    A tunable distance counts at its smallest.
    """
    found = np.full(len(rows), np.inf)
    for i, (one, other) in enumerate(pairwise(rows)):
        if one.key != other.key:
            continue
        total = one.excess + other.excess
        others = [each for each in ca.symvar(total) if not ca.depends_on(symbols.tunable, each)]
        variables = ca.vertcat(ca.SX(0, 1), *others)
        if ca.jacobian(total, variables).is_zero():
            function = ca.Function("total", [variables, symbols.tunable], [total])
            found[i : i + 2] = min(-float(function(0, t)) for t in probes(symbols.problem.tunable))
    return found


def _at(value: ca.SX, step: int) -> ca.SX:
    return ca.substitute(value, INDEX, ca.SX(step)) if ca.depends_on(value, INDEX) else value


def _quadratic(weight: ca.SX | ca.DM, vector: ca.SX) -> ca.SX:
    return vector.T @ weight @ vector


class Formulation(Dynamics):
    """An MPC problem in symbols: the dynamics, the cost, the constraints and the initial states."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.horizon = problem.horizon or 1
        self.step_weight = np.array([entry.step_weight for entry in problem.inputs.values()])
        """The largest weight of each input's change. `step_cost` has the tuned one."""
        cost = problem.cost or Cost()
        self.plan_terminal_cost, self.terminal_cost = self._terminal_costs(cost)
        """The first may depend on the last input `u`. The second is its minimum over `u`."""
        self.timed_cost = self._stage_cost(cost)
        self.stage_cost = self.timed_cost
        """`timed_cost` may depend on `step`, and `stage_cost` is its mean over the horizon."""
        if timed := ca.depends_on(self.timed_cost, INDEX):
            costs = [_at(self.timed_cost, k) for k in range(self.horizon)]
            self.stage_cost = ca.cse(ca.sum(ca.vertcat(*costs)) / self.horizon)
        self.rows = [self._with_first_stage(row) for row in self._rows()]
        self.back_offs = np.array([row.back_off for row in self.rows])
        """Adding these to `excess` gives the tightened constraints."""
        self.is_timed = timed or any(row.timed is not None for row in self.rows)
        self.reachable = InitialStateDistribution(self, problem.starts) if problem.starts else None

    @property
    def is_large(self) -> bool:
        """Whether dense Jacobians and an unrolled integrator would cost too much."""
        return self.n_own >= LARGE

    def step_cost(self, change: ca.SX, p: ca.SX) -> ca.SX:
        """Returns the cost of a change of the inputs, at these references and parameters."""
        weights = ca.vertcat(*[self.number(u.step_weight) for u in self.problem.inputs.values()])
        return ca.dot(ca.Function("weights", [self.p], [weights])(p), change**2)

    def draw(self, rng: np.random.Generator, count: int, held_out: bool = False) -> np.ndarray:
        """Draws initial states. With `held_out`, only a log's validation rows are used."""
        if self.reachable:
            return self.reachable.draw(rng, count, held_out)
        return self.in_box(rng, count)

    def _with_first_stage(self, row: Row) -> Row:
        depths = self.problem.depths
        if not (row.on_input or row.soft) and any(depths.values()):
            own = compress(self.updates[: self.n_own], self.feeding(row.excess))
            acting = ca.vertcat(row.excess, *own)
            delays = [
                k
                for name, depth in depths.items()
                for k in range(depth + 1)
                if ca.depends_on(acting, self.scope[earlier(name, k)])
            ]
            past = [self.scope[n] for n in self.problem.carried if n not in self.problem.previews]
            direct = ca.depends_on(row.excess, ca.vertcat(*past))
            row = replace(row, after=0 if direct else min(delays, default=0))
        if not ca.depends_on(row.excess, INDEX):
            return row
        first = self.horizon - 1 if row.steps == "last" else row.after
        step = first if row.on_input else first + 1
        return replace(row, excess=_at(row.excess, step), timed=row.excess)

    def _stage_cost(self, cost: Cost) -> ca.SX:
        stage = evaluate(parse(cost.stage or "0"), self.scope, ("cost", "stage"))
        for weight, vector in ((cost.Q, self.x[: self.n_own]), (cost.R, self.u)):
            if weight:
                stage = stage + _quadratic(self.matrix(weight), vector)
        return stage

    def _terminal_costs(self, cost: Cost) -> tuple[ca.SX, ca.SX]:
        """The terminal cost after the last input `u`, and as a function of the states alone."""
        if isinstance(cost.terminal, list):
            terminal = _quadratic(self.matrix(cost.terminal), self.x[: self.n_own])
        elif cost.terminal and not cost.terminal_expression and self.problem.linear:
            return self._infinite_horizon_costs(self.problem.linear, cost)
        else:
            key = ("cost", "terminal")
            terminal = evaluate(parse(cost.terminal_expression or "0"), self.scope, key)
            if ca.depends_on(terminal, self.u):
                raise ConfigError(
                    key,
                    "the terminal cost cannot contain an input, since there is no input at step "
                    "N. Move that term to `stage`.",
                )
            terminal = _at(terminal, self.horizon)
        return terminal, terminal

    def _infinite_horizon_costs(self, linear: Linear, cost: Cost) -> tuple[ca.SX, ca.SX]:
        """`riccati` or `lyapunov`. A previous input that is not among the states is `u`."""
        from manifold_mpc.model.linear import (  # SciPy is slow to import
            minimized_over,
            terminal_weight,
            tunable_terminal_weights,
        )

        problem, inputs = self.problem, list(self.problem.inputs)
        weight, past = terminal_weight(linear, cost, list(problem.inputs.values()), problem.dt)
        names = list(problem.states)
        for index, lag in past:
            name = earlier(inputs[index], lag)
            names.append(name if name in problem.carried else inputs[index])
        z = ca.vertcat(*[self.scope[name] for name in names])
        is_input = np.isin(names, inputs)
        entries = [u.step_weight for u in problem.inputs.values()]
        entries += chain(*cost.Q or (), *cost.R or ())
        if any(isinstance(entry, Tuned) for entry in entries):
            whole, minimized = tunable_terminal_weights(self, linear, cost, weight, free=is_input)
        else:
            whole = ca.DM(weight)
            minimized = ca.DM(minimized_over(weight, free=is_input)) if is_input.any() else whole
        terminal = _quadratic(whole, z)
        if not is_input.any():
            return terminal, terminal
        states = z[np.flatnonzero(~is_input).tolist()]
        return terminal, _quadratic(minimized, states)

    def _rows(self) -> list[Row]:
        rows = []
        for name, state in self.problem.states.items():
            bounds = [
                Row(
                    ("states", name), sign * (self.scope[name] - self.number(bound)), on_input=False
                )
                for sign, bound in zip((-1, 1), state.bounds, strict=True)
                if bound is not None
            ]
            rows += _with_options(self, bounds, state) if bounds else []
        for index, entry in enumerate(self.problem.constraints):
            key, parts = ("constraints", index), []
            for part in parse_constraint(entry.expression):
                excess = evaluate(part.excess, self.scope, key)
                on_input = ca.depends_on(excess, self.u)
                if not on_input and not ca.depends_on(excess, self.x):
                    raise ConfigError(
                        key,
                        "this constraint contains no state and no input, so the MPC cannot "
                        "affect it.",
                    )
                parts.append(Row(key, excess, on_input, equality=part.equality, steps=entry.steps))
            rows += _with_options(self, parts, entry)
        return rows
