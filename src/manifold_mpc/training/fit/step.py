"""One step of the closed loop around the network, and its adjoint, for a batch of runs.

The step takes the loop's state and the network's output. It gives the next state, the network's
next input, the stage cost, and a penalty on the limits.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.features.view import View
from manifold_mpc.model.integrators.exponential import ExponentialIntegrator
from manifold_mpc.mpc.explicit_step import explicit_step
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.history import advance
from manifold_mpc.runtime.layers import Affine, Circle, Layer, Monomials, Squash
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.symbolic.batch import batch
from manifold_mpc.synthesis.input_set import projectable_constraints
from manifold_mpc.training.fit.policy_network import PolicyNetwork

_SMOOTH = 2e-3  # the penalty is quadratic over so much of a limit's size, and linear beyond
_LEASH = 30  # ranges from the box, at which a run that blows up is held


class Step:
    def __init__(
        self,
        mpc: MPC,
        evaluator: CostEvaluator,
        view: View,
        student: PolicyNetwork,
        ends: np.ndarray,
    ) -> None:
        """`ends` is how far each limit on the last step may still be broken when a run ends."""
        self._model, self._view, self._student = (model := mpc.model), view, student
        self._evaluator, point = evaluator, model.box.shape[1]
        memory = len(view.variables) - len(view.appended) if view.history else 0
        self.extra = (model.n_u + 1) * bool(
            model.step_weight.any() and not model.problem.previous_input
        )
        """Entries after the loop's state: the last move, and whether there was one."""
        whole, v = ca.SX.sym("z", point + memory + self.extra), ca.SX.sym("v", model.n_u)
        z, carried = whole[: point + memory], _part(whole, point + memory, self.extra)
        noise = ca.SX.sym("noise", model.n_x + len(view.noise) + model.n_p)
        x, p = z[: model.n_x], _part(z, model.n_x, model.n_p)
        self.begin = batch([whole], self._features(z))

        excess = model.excess(x, evaluator.scaling.u_centre, p, x) / evaluator.sizes
        last = evaluator.at_end & ~np.array([row.on_input for row in model.rows], bool)
        terminal = model.function("terminal", model.terminal_cost)(x, 0, p)
        penalty = self._penalty(excess, student.margins - ends, last * student.penalties)
        self.end = batch(
            [whole], terminal, penalty, *[ca.gradient(f, whole) for f in (terminal, penalty)]
        )

        u = self._move(z, v)
        self._flow = (
            ExponentialIntegrator(model, mpc.scaling)
            if model.is_large and model.problem.ode
            else None
        )
        end = ca.SX.sym("end", model.n_x * bool(self._flow))
        after = model.hand_over(end, u, p) if self._flow else explicit_step(mpc)(x, u, p)
        following, cost, penalty = self._outcome(z, u, after, noise)
        if self.extra:
            cost += carried[-1] * ca.dot(model.step_weight, (u - carried[:-1]) ** 2)
            carried = ca.vertcat(u, 1)
        outcome = ca.densify(
            ca.vertcat(
                following,
                carried,
                self._features(following, _part(noise, model.n_x, len(view.noise))),
                cost,
                penalty,
            )
        )
        seed = ca.SX.sym("seed", outcome.numel())
        slopes = ca.densify(ca.gradient(ca.dot(seed, outcome), ca.vertcat(whole, v, end)))
        self._forward = batch([whole, v, noise, end], outcome)
        self._adjoint = batch([whole, v, noise, end, seed], slopes)
        pull = ca.SX.sym("pull", model.n_u)
        self._applied = batch([whole, v], u)
        self._pulled = batch([whole, v, pull], ca.gradient(ca.dot(pull, u), ca.vertcat(whole, v)))

    def forward(self, z: np.ndarray, v: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, Any]:
        """The outcome, and what `adjoint` needs of this call."""
        if not self._flow:
            return self._forward(z, v, noise, z[:, :0]), (z, v, noise, z[:, :0])
        x, p, _ = self._model.split(z)
        end, kept = self._flow(np.ascontiguousarray(x), u := self._applied(z, v), p)
        return self._forward(z, v, noise, end), (z, v, noise, end, kept, u, p)

    def adjoint(self, call: Any, seed: np.ndarray) -> np.ndarray:
        """The gradient at the loop's state and at the network's output."""
        slopes, n_x = self._adjoint(*call[:4], seed), self._model.n_x
        if not self._flow:
            return slopes
        at_x, at_u = self._flow.adjoint(call[4], call[5], call[6], slopes[:, -n_x:])
        slopes = slopes[:, :-n_x] + self._pulled(*call[:2], at_u)
        slopes[:, :n_x] += at_x
        return slopes

    def _move(self, z: ca.SX, v: ca.SX) -> ca.SX:
        """With one pass over the projected constraints: exact if just one limit binds."""
        model, restore, scaling = self._model, self._student.restore, self._evaluator.scaling
        n_u, (low, high) = model.n_u, (ca.SX(model.low), ca.SX(model.high))
        if model.problem.previous_input:
            last = z[model.last]
            low, high = (
                _clip(last + sign * model.max_step, model.low, model.high) for sign in (-1, 1)
            )
        u = _clip(restore.bias[:n_u] + np.diag(restore.weight)[:n_u] * v, low, high)
        for parts in (
            each
            for row in projectable_constraints(model, self._view.variables).values()
            for each in row
        ):
            q = model.function("parts", parts)(z[: model.n_x], 0, _part(z, model.n_x, model.n_p))
            b, a = q[1 : 1 + n_u], ca.reshape(q[1 + n_u :], n_u, n_u)
            for _ in range(1 if a.is_zero() else 4):
                s = (u - scaling.u_centre) / scaling.u_scale
                value, slope = q[0] + ca.dot(b + a @ s, s), b + 2 * a @ s
                u = u - scaling.u_scale * slope * ca.fmax(value, 0) / (ca.sumsqr(slope) + 1e-9)
        return _clip(u, low, high)

    def _outcome(self, z: ca.SX, u: ca.SX, after: ca.SX, noise: ca.SX) -> tuple[ca.SX, ...]:
        model, evaluator, view = self._model, self._evaluator, self._view
        x, p, point = z[: model.n_x], _part(z, model.n_x, model.n_p), model.box.shape[1]
        centre, leash = evaluator.scaling.x_centre, _LEASH * evaluator.state_ranges
        after = _clip(after, centre - leash, centre + leash)
        excess, during = model.excess(x, u, p, after) / evaluator.sizes, ~evaluator.at_end
        cost = model.function("stage", model.stage_cost)(x, u, p)
        cost += self._penalty(
            excess, 0 * during, during * evaluator.slack_weights * evaluator.sizes
        )
        penalty = self._penalty(excess, self._student.margins, during * self._student.penalties)
        after = after + noise[: model.n_x]
        p = p + _part(noise, model.n_x + len(view.noise), model.n_p)
        following = ca.vertcat(after, p)
        if model.problem.previous_input:
            cost += ca.dot(model.step_weight, (u - z[model.last]) ** 2)
        if model.appends_previous:
            following = ca.vertcat(following, u)
        if view.history:
            y = view.symbolic(after, p) + _part(noise, model.n_x, len(view.noise))
            # `advance` moves all entries but the last about, so it can do so with their places.
            pool, count = ca.vertcat(z[point:], y, u), z.numel() - point
            own, new, moves = np.split(
                np.arange(pool.numel())[None], [count, count + y.numel()], axis=1
            )
            shifted = pool[advance(own, new, moves, view.history)[0, :-1].tolist()]
            following = ca.vertcat(following, shifted, ca.fmin(z[-1] + 1, view.history["depth"]))
        return following, cost, penalty

    def _penalty(self, excess: ca.SX, margins: np.ndarray, weights: np.ndarray) -> ca.SX:
        total = ca.SX(0)
        for i in np.flatnonzero(weights).tolist():
            equality = self._model.rows[i].equality
            over = ca.fabs(excess[i]) + min(margins[i], 0) if equality else excess[i] + margins[i]
            bent = _clip(over, 0, _SMOOTH)
            total += weights[i] * (bent**2 / (2 * _SMOOTH) + ca.fmax(over - _SMOOTH, 0))
        return total

    def _features(self, z: ca.SX, noise: ca.SX | float = 0.0) -> ca.SX:
        model, point = self._model, self._model.box.shape[1]
        own = (
            z[point:]
            if self._view.history
            else self._view.symbolic(z[: model.n_x], _part(z, model.n_x, model.n_p)) + noise
        )
        values = ca.vertcat(own, *[z[i] for i in self._view.appended])
        for layer in self._student.front:
            values = _symbolic(layer, values)
        return _clip(values, -1e3, 1e3)


def _part(z: ca.SX, first: int, count: int) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *ca.vertsplit(z)[first : first + count])


def _clip(value: ca.SX, low: object, high: object) -> ca.SX:
    return ca.fmin(ca.fmax(value, low), high)


def _symbolic(layer: Layer, x: ca.SX) -> ca.SX:
    match layer:
        case Affine(weight, bias):
            return ca.sparsify(ca.DM(weight.T)) @ x + bias
        case Squash(count):
            return ca.vertcat(ca.asinh(x[:count]), _part(x, count, x.numel()))
        case Circle(columns, frequencies):
            values = ca.vertsplit(x)
            for i, frequency in zip(columns.tolist(), frequencies.tolist(), strict=True):
                values[i] = ca.sin(frequency * x[i])
                values.append(ca.cos(frequency * x[i]))
            return ca.vertcat(*values)
        case Monomials(factors):
            padded = [1, *ca.vertsplit(x)]
            return ca.vertcat(*[math.prod(padded[i] for i in term) for term in factors.tolist()])
    raise TypeError(f"{type(layer).__name__} cannot come before a network")
