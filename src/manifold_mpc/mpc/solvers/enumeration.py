"""The exact optimum when all control inputs are discrete, by a depth-first search of their tree.

A branch is cut off once it violates a constraint, or once its cost so far and a lower bound on the
rest reach the cost of the best sequence yet. The search runs in C, or else in NumPy.
"""

import ctypes
import time
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from manifold_mpc.compiler import CompilerError, library_for_this_processor, render_c
from manifold_mpc.model.symbols import INDEX
from manifold_mpc.mpc.ocp.choices import choices_of, count_sequences, may_follow
from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solvers.discrete import ChoiceCosts, FastDiscreteSolver, single_shooting
from manifold_mpc.symbolic.batch import Batch, batch
from manifold_mpc.symbolic.lower_bound import lower_bound
from manifold_mpc.symbolic.vectorized import FLAGS, vector_source

_MAX_SEQUENCES = 2**26
_MAX_SEQUENCES_OF_QP = 2**16  # beyond that, the relaxations of a QP prune far better
_NUMPY_PARENTS = 256  # that are expanded at once
_OPERATIONS_PER_MICROSECOND = 3000
_NODE_OPERATIONS = 60  # beside those of the model


class _Found(NamedTuple):
    """The best sequences at some points: one, or one for each first choice."""

    costs: np.ndarray
    paths: np.ndarray
    """The choices at the free stages, as the digits of one number."""
    tried: np.ndarray
    """The number of nodes at each point."""


class Enumeration(FastDiscreteSolver):
    """Branch and bound on the tree of input sequences."""

    name = "enumeration"
    label = "enumeration"

    def __init__(self, formulations: Formulations) -> None:
        super().__init__(formulations)
        nlp, model = self._nlp, self._nlp.model
        self._choices = choices_of(model)
        self._inputs = (self._choices - nlp.scaling.u_centre) / nlp.scaling.u_scale
        self._follows, self._is_free = may_follow(model), np.array(nlp.free_stages)
        self._digits = len(self._choices) ** (self._is_free.sum() - np.cumsum(self._is_free))
        self._step = _step_function(nlp)

    @classmethod
    def suits(cls, formulations: Formulations) -> bool:
        nlp, values = formulations.nlp, formulations.nlp.model.values
        if not (values and all(values)) or nlp.n_inner:
            return False
        has_short_paths = len(choices_of(nlp.model)) ** sum(nlp.free_stages) < 2**63
        most = _MAX_SEQUENCES_OF_QP if formulations.qp else _MAX_SEQUENCES
        return has_short_paths and count_sequences(nlp) <= most

    def solve(self, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        began = time.perf_counter()
        (w,), (cost,), (tried,) = self.solve_batch(parameter[None])
        seconds = time.perf_counter() - began
        if np.isfinite(cost):
            return Outcome("solved", int(tried), seconds, float(cost), Guess(w, warm=True))
        is_infeasible = self._nlp.may_be_infeasible and np.isfinite(parameter).all()
        status = "infeasible" if is_infeasible else "invalid number detected"
        return Outcome(status, int(tried), seconds)

    def solve_batch(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        costs, paths, tried = self._search(parameters, each=False)
        w = self._unknowns(parameters, self._sequences(paths[:, 0]))
        return w, np.where(np.isfinite(costs[:, 0]), costs[:, 0], np.nan), tried

    def solve_each_choice(self, parameters: np.ndarray) -> ChoiceCosts:
        costs, paths, tried = self._search(parameters, each=True)
        operations = tried.sum() * (self._step.n_instructions() + _NODE_OPERATIONS)
        return ChoiceCosts(costs, self._sequences(paths), operations / _OPERATIONS_PER_MICROSECOND)

    def _sequences(self, paths: np.ndarray) -> np.ndarray:
        """Returns the scaled control inputs along paths, with the steps side by side."""
        chosen = paths[..., None] // self._digits % len(self._choices)
        return self._inputs[chosen].reshape(*paths.shape, len(self._nlp.inputs))

    def _search(self, parameters: np.ndarray, *, each: bool) -> _Found:
        """Finds the best sequence at each row, or with `each` the best for each first choice."""
        parameters, count = np.ascontiguousarray(parameters, float), len(parameters)
        shape = count, len(self._choices) if each else 1
        found = _Found(np.full(shape, np.inf), np.zeros(shape, np.int64), np.zeros(count, np.int64))
        floors = self._floors(parameters[:, self._nlp.n_z :])
        if run := self._compiled:
            arrays = parameters, self._inputs, self._follows, self._is_free, floors, *found
            if not run(count, each, *[array.ctypes.data for array in arrays]):
                raise MemoryError
        else:
            for row in range(count):
                found.tried[row] = self._search_in_numpy(
                    parameters[row], floors[row], found.costs[row], found.paths[row]
                )
        return found

    def _search_in_numpy(
        self, parameter: np.ndarray, floors: np.ndarray, costs: np.ndarray, paths: np.ndarray
    ) -> int:
        """Fills in one row of `costs` and `paths`, and returns the number of nodes."""
        nlp, count, tried = self._nlp, len(self._choices), 0
        z, p = np.split(parameter, [nlp.n_z])
        stack = [(0, z[None], np.zeros(1), np.zeros(1, np.int64), np.zeros(1, int))]
        while stack:
            depth, z, cost, path, first = stack.pop()
            if not depth:
                parents, chosen = np.zeros(count, int), np.arange(count)
                first = chosen if len(costs) > 1 else parents
            else:
                follows = self._follows if self._is_free[depth] else np.eye(count, dtype=bool)
                is_open = cost + floors[depth] < costs[first]
                parents, chosen = np.nonzero(follows[path % count] & is_open[:, None])
                first = first[parents]
            path = path[parents] * count + chosen if self._is_free[depth] else path[parents]
            given = np.tile(p, (len(chosen), 1)), np.full(len(chosen), depth)
            after = self._steps(z[parents], self._inputs[chosen], *given)
            cost, tried = cost[parents] + after[:, 0], tried + len(chosen)
            kept = np.flatnonzero(cost + floors[depth + 1] < costs[first])
            kept = kept[np.argsort(cost[kept], kind="stable")]
            if depth + 1 == nlp.model.horizon:
                best = kept[np.unique(first[kept], return_index=True)[1]]
                costs[first[best]], paths[first[best]] = cost[best], path[best]
                continue
            for start in reversed(range(0, len(kept), _NUMPY_PARENTS)):
                rows = kept[start : start + _NUMPY_PARENTS]
                stack.append((depth + 1, after[rows, 1:], cost[rows], path[rows], first[rows]))
        return tried

    @cached_property
    def _floors(self) -> Batch:
        """p -> a lower bound on the cost that is left at each depth, from 0 to N.

        Step weights and slack penalties are never negative, and are left out.
        """
        nlp, model = self._nlp, self._nlp.model
        bounds = [lower_bound(c, model.x) for c in (model.timed_cost, model.plan_terminal_cost)]
        bounds = [ca.if_else(bound < np.inf, bound, -np.inf) for bound in bounds]  # fmin hides NaN
        at_choice = ca.Function("bounds", [model.u, model.p, INDEX], [ca.vertcat(*bounds)])
        table = at_choice.map(len(self._choices))(self._choices.T, model.p, INDEX)
        stage, terminal = (ca.mmin(table[i, :]) for i in range(2))
        floors = [ca.SX(0)]
        for k in reversed(range(model.horizon)):
            rest = terminal if k == model.horizon - 1 else floors[0]
            floors.insert(0, rest + ca.substitute(stage, INDEX, ca.SX(k)))
        return batch([nlp.p], ca.vertcat(*floors) / nlp.scaling.cost)

    @cached_property
    def _steps(self) -> Batch:
        return Batch(self._step)

    @cached_property
    def _unknowns(self) -> Batch:
        """(parameter, control inputs) -> the program's unknowns, with every slack at zero."""
        nlp = self._nlp
        parameter, inputs = ca.SX.sym("p", nlp.n_z + nlp.p.numel()), ca.SX.sym("u", len(nlp.inputs))
        slacks = ca.SX.zeros(len(nlp.slacks))
        return batch([parameter, inputs], single_shooting(nlp, parameter, inputs, slacks))

    @cached_property
    def _compiled(self) -> Any:
        """The C function `run`, or None without a compiler."""
        nlp = self._nlp
        if not nlp.model.problem.solver.compile:
            return None
        try:
            source = render_c(
                Path(__file__).with_suffix(".c.j2"),
                functions=vector_source(step=self._step),
                horizon=nlp.model.horizon,
                n_z=nlp.n_z,
                n_u=nlp.model.n_u,
                n_p=nlp.p.numel(),
                choices=len(self._choices),
            )
            run = library_for_this_processor(source, *FLAGS).run
        except CompilerError:
            return None
        run.argtypes = [ctypes.c_int] * 2 + [ctypes.c_void_p] * 8
        return run


def _step_function(nlp: Transcription) -> ca.Function:
    """Returns (z, u, p, stage) -> the stage's cost, and the next z. All are scaled.

    The cost is infinite if a hard constraint is violated. It includes the least slack penalties
    and, at the last stage, the terminal cost.
    """
    horizon, n_z, tolerance = nlp.model.horizon, nlp.n_z, nlp.allowed_violation
    unknowns, p, stage = nlp.stage.sx_in()
    z, u, _ = ca.vertsplit(unknowns, [0, n_z, n_z + nlp.model.n_u, nlp.width])
    rows = nlp.stage(unknowns, p, stage)[1]
    at_zero = ca.vertcat(z, u, ca.SX.zeros(nlp.n_slack))
    relief = -ca.evalf(ca.jacobian(rows, unknowns)[:, nlp.width - nlp.n_slack :]).full()
    values = nlp.stage(at_zero, p, stage)[1]
    z_next = -values[:n_z]

    def where(stages: np.ndarray) -> ca.SX:
        if stages.mean() > 0.5:
            return 1 - where(~stages)
        return sum((stage == k for k in np.flatnonzero(stages).tolist()), ca.SX(0))

    # The bounds of each row and of each next state, at each stage.
    limits = np.tile([[[-np.inf]], [[np.inf]]], (1, *nlp.used.shape))
    limits[:, nlp.used] = nlp.lbg, nlp.ubg
    states = nlp.width * np.arange(1, horizon + 1)[:, None] + np.arange(n_z)
    limits[:, :, :n_z] = nlp.lbw[states], nlp.ubw[states]
    values[:n_z] = z_next
    violations, least_slacks = ca.SX(0), ca.SX.zeros(nlp.n_slack)
    for row in range(values.numel() - n_z):
        for sign, bounds in zip((-1, 1), limits[:, :, row], strict=True):
            if not (applies := np.isfinite(bounds)).any():
                continue
            excess = sign * (values[row] - bounds[applies][0])
            if relief[row].any():
                own = int(relief[row].argmax())
                needed = ca.if_else(where(applies), excess / relief[row, own], 0)
                least_slacks[own] = ca.fmax(least_slacks[own], needed)
            allowed = np.inf if relief[row].any() else tolerance
            violations += where(applies) * ca.logic_not(excess <= allowed)  # as NaN does too
    cost = nlp.stage(ca.vertcat(z, u, least_slacks), p, stage)[0]
    cost += ca.if_else(stage == horizon - 1, nlp.terminal(z_next, p), 0)
    is_finite = ca.fabs(cost + ca.sum(z_next)) < np.inf
    cost = ca.if_else(ca.logic_and(violations == 0, is_finite), cost, np.inf)
    result = ca.densify(ca.vertcat(cost, z_next))
    return ca.Function("step", [z, u, p, stage], [result], {"cse": True})
