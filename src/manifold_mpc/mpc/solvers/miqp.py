"""A convex quadratic MPC problem with discrete inputs, by DAQP's own branch and bound."""

import time

import casadi as ca
import daqp
import numpy as np

from manifold_mpc.mpc.ocp.choices import BinaryEncoding, choices_of
from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.solvers.discrete import ChoiceCosts, FastDiscreteSolver, single_shooting
from manifold_mpc.symbolic.calls import Call

_MAX_VARIABLES = 200  # DAQP is dense
_MAX_ITERATIONS = 2_000_000  # over all nodes of one search
_BINARY, _SOLVED, _INFEASIBLE = 16, 1, -1  # DAQP's codes
# DAQP needs a positive definite Hessian. The term c (b^2 - b) changes no cost for a binary b.
_BINARY_CURVATURE = 1e-4
_CONTINUOUS_CURVATURE = 1e-7
_SLACK_CURVATURE = 1e-5  # of the slack penalty
_CALL_MICROSECONDS, _ITERATION_MICROSECONDS = 100, 2


class Miqp(FastDiscreteSolver):
    """Branch and bound on the relaxations of a mixed-integer quadratic program."""

    name = "miqp"
    label = "DAQP's branch and bound"

    def __init__(self, formulations: Formulations) -> None:
        super().__init__(formulations)
        nlp = self._nlp
        self._encoding = encoding = BinaryEncoding(nlp)
        self._is_binary = np.pad(encoding.is_binary, (0, len(nlp.slacks)))
        self._is_slack = np.arange(len(self._is_binary)) >= len(encoding.is_binary)
        v, parameter = ca.SX.sym("v", len(self._is_binary)), ca.SX.sym("p", nlp.n_z + nlp.p.numel())
        encoded, slacks = ca.vertsplit(v, [0, len(encoding.is_binary), v.numel()])
        inputs = encoding.offset + ca.sparsify(ca.DM(encoding.matrix)) @ encoded
        w = single_shooting(nlp, parameter, inputs, slacks)
        program = formulations.program
        whole = ca.Function("whole", [program.w, program.parameter], [program.f, program.g])
        cost, g = whole.expand()(w, parameter)

        # The binary variables have bounds of their own, and the dynamics hold by construction.
        row = np.nonzero(nlp.used)[1]
        path = np.flatnonzero((row >= nlp.n_z) & (row < nlp.used.shape[1] - nlp.n_z))
        is_bounded = np.isfinite(nlp.lbw) | np.isfinite(nlp.ubw)
        is_bounded[nlp.inputs[encoding.matrix[:, encoding.is_binary].any(axis=1)]] = False
        bounded = np.flatnonzero(is_bounded)
        order = ca.DM(encoding.order) @ encoded if encoding.order.size else ca.SX(0, 1)
        rows = ca.vertcat(g[path.tolist(), :], w[bounded.tolist(), :], order)
        self._low = np.concatenate([nlp.lbg[path], nlp.lbw[bounded], np.zeros(order.numel())])
        self._high = np.concatenate([nlp.ubg[path], nlp.ubw[bounded], np.ones(order.numel())])

        def call(**outputs: ca.SX) -> Call:
            dense = [ca.densify(each) for each in outputs.values()]
            options = {"cse": True}
            return Call(ca.Function("f", [v, parameter], dense, ["v", "p"], [*outputs], options))

        hessian, gradient = ca.hessian(cost, v)
        terms = {"hessian": hessian, "gradient": gradient, "jacobian": ca.jacobian(rows, v).T}
        at_zero = ca.substitute([*terms.values(), rows], [v], [ca.SX.zeros(v.shape)])
        self._terms = call(**dict(zip([*terms, "rows"], at_zero, strict=True)))
        self._evaluate = call(cost=cost, w=w, rows=rows)

    @classmethod
    def suits(cls, formulations: Formulations) -> bool:
        nlp = formulations.nlp
        if not nlp.model.values or nlp.n_inner or formulations.qp is None:
            return False
        per_stage = sum(len(allowed) - 1 if allowed else 1 for allowed in nlp.model.values)
        return per_stage * sum(nlp.free_stages) + len(nlp.slacks) <= _MAX_VARIABLES

    def solve(self, parameter: np.ndarray, guess: Guess | None) -> Outcome:
        return self._solve(parameter, first=np.empty(0))

    def solve_each_choice(self, parameters: np.ndarray) -> ChoiceCosts:
        nlp = self._nlp
        firsts = [self._encoding.first_stage(choice) for choice in choices_of(nlp.model)]
        costs = np.full((len(parameters), len(firsts)), np.inf)
        inputs, work = np.zeros((*costs.shape, len(nlp.inputs))), 0
        for row, choice in np.ndindex(costs.shape):
            found = self._solve(parameters[row], firsts[choice])
            work += _CALL_MICROSECONDS + _ITERATION_MICROSECONDS * found.iterations
            if found.optimum:
                costs[row, choice], inputs[row, choice] = found.cost, found.optimum.w[nlp.inputs]
        return ChoiceCosts(costs, inputs, work)

    def _solve(self, parameter: np.ndarray, first: np.ndarray) -> Outcome:
        """Solves with the first variables fixed at `first`, but for those that are NaN."""
        began, nlp, size = time.perf_counter(), self._nlp, len(self._is_binary)
        terms = self._terms(p=parameter)
        if not np.isfinite(terms["gradient"].sum() + terms["rows"].sum()):
            return Outcome("invalid number detected")
        curvature = np.where(self._is_binary, _BINARY_CURVATURE, _CONTINUOUS_CURVATURE)
        curvature[self._is_slack] = _SLACK_CURVATURE * terms["gradient"][self._is_slack]
        hessian = terms["hessian"].reshape(size, size) + np.diag(curvature)
        gradient = terms["gradient"] - np.where(self._is_binary, curvature / 2, 0)
        jacobian = terms["jacobian"].reshape(len(self._low), size)

        v = np.full(size, np.nan)
        v[: len(first)] = first
        free = np.isnan(v)
        v[free] = 0.0
        values, jacobian = terms["rows"] + jacobian @ v, jacobian[:, free]
        movable = np.abs(jacobian).max(axis=1, initial=0) > 1e-12
        tolerance, is_binary = nlp.allowed_violation, self._is_binary[free]
        low, high = self._low - values - tolerance / 100, self._high - values + tolerance / 100
        status, iterations = _SOLVED, 0
        if (np.maximum(low, -high)[~movable] > tolerance).any():
            status = _INFEASIBLE
        elif free.any():
            v[free], _, status, info = daqp.solve(
                hessian[np.ix_(free, free)],
                (gradient + hessian @ v)[free],
                jacobian[movable],
                np.append(np.where(is_binary, 1, 1e30), high[movable].clip(max=1e30)),
                np.append(np.where(is_binary, 0, -1e30), low[movable].clip(min=-1e30)),
                np.append(_BINARY * is_binary, np.zeros(movable.sum())).astype(np.intc),
                iter_limit=_MAX_ITERATIONS,
                primal_tol=tolerance / 100,
            )
            iterations = info["iterations"]
        if status == _SOLVED:
            v[self._is_binary] = v[self._is_binary].round()
            v[self._is_slack] = v[self._is_slack].clip(min=0)
            found = self._evaluate(v=v, p=parameter)
            violations = np.maximum(self._low - found["rows"], found["rows"] - self._high)
            if violations.max(initial=0) <= 10 * tolerance:
                optimum, cost = Guess(found["w"].copy(), warm=True), float(found["cost"][0])
                return Outcome("solved", iterations, time.perf_counter() - began, cost, optimum)
        is_infeasible = status == _INFEASIBLE and nlp.may_be_infeasible
        reason = "infeasible" if is_infeasible else "no convergence"
        return Outcome(reason, iterations, time.perf_counter() - began)
