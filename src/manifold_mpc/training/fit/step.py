"""One step of the closed loop around the network, for a batch of rollouts, built in CasADi.

The step takes the loop's state and the network's output. It gives the next state, the network's
next features, the stage cost, and a penalty on the constraints.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.compiler import CompilerError
from manifold_mpc.features.view import View
from manifold_mpc.model.integrators.exponential import ExponentialIntegrator
from manifold_mpc.mpc.explicit_step import explicit_step
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.expressions.predictor import Predictor
from manifold_mpc.runtime.history import advance
from manifold_mpc.runtime.layers import Affine, Circle, Layer, Monomials, Squash
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.symbolic.batch import Batch, batch
from manifold_mpc.symbolic.vectorized import c_function
from manifold_mpc.synthesis.input_set import projectable_constraints
from manifold_mpc.synthesis.predictor import symbolic_prediction
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.tuning import ROLLOUTS

COSTS = slice(-2, None)
"""The columns of a step's outcome that hold the stage cost and the penalty."""


@dataclass(frozen=True)
class StepCall:
    """What the vector-Jacobian product needs to know of one call of the step."""

    state: np.ndarray
    output: np.ndarray
    noise: np.ndarray
    integrated: np.ndarray
    """The next state of a large ODE, which is integrated outside CasADi. Otherwise it is empty."""
    integration: Any = None
    """The substeps, inputs and parameters of that integration."""


class Step:
    """The step and its vector-Jacobian product. Networks of any shape can share it.

    The loop's state is the MPC's point, then the controller's history if it has one, and then
    `n_extra` entries. The noise is that on the states, the measurements and the references.
    """

    def __init__(
        self,
        mpc: MPC,
        evaluator: CostEvaluator,
        view: View,
        network: PolicyNetwork,
        final_violations: np.ndarray,
    ) -> None:
        """`final_violations` is how far a rollout may end outside each terminal constraint."""
        model = mpc.model
        self._model, self._view, self._network, self._evaluator = model, view, network, evaluator
        n_history = len(view.variables) - len(view.appended) if view.history else 0
        n_loop = model.box.shape[1] + n_history
        forgets_input = model.step_weight.any() and not model.problem.previous_input
        self.n_extra = model.n_u + 1 if forgets_input else 0
        """For a step weight, the last control input and whether there was one."""
        self.n_state = n_loop + self.n_extra
        self.state_columns = slice(self.n_state)
        self.feature_columns = slice(self.n_state, COSTS.start)
        """The other columns of a step's outcome."""
        is_large_ode = model.is_large and model.problem.ode
        self._integrator = ExponentialIntegrator(model, mpc.scaling) if is_large_ode else None

        state, output = ca.SX.sym("state", self.n_state), ca.SX.sym("output", model.n_u)
        noise = ca.SX.sym("noise", model.n_x + len(view.noise) + model.n_p)
        integrated = ca.SX.sym("integrated", model.n_x if self._integrator else 0)
        z, extra = state[:n_loop], _part(state, n_loop, self.n_extra)
        x, p = self._split(z)
        self.features = batch([state], self._features(z))
        """The network's features at a state."""
        cost, penalty = self._terminal_terms(x, p, final_violations)
        gradients = ca.gradient(cost, state), ca.gradient(penalty, state)
        self.terminal = batch([state], cost, penalty, *gradients)
        """The terminal cost and the terminal penalty of a state, and then the gradient of each."""

        u = self._control_input(z, output)
        if self._integrator:
            next_x = model.hand_over(integrated, u, p)
        else:
            next_x = explicit_step(mpc)(x, u, p)
        next_z, cost, penalty = self._transition(z, u, next_x, noise)
        if forgets_input:
            cost += extra[-1] * model.step_cost(u - extra[:-1], p)
            extra = ca.vertcat(u, 1)
        features = self._features(next_z, _part(noise, model.n_x, len(view.noise)))
        outcome = ca.densify(ca.vertcat(next_z, extra, features, cost, penalty))
        arguments = [state, output, noise, integrated]
        self._forward = batch(arguments, outcome)
        self._backward = _vector_jacobian(arguments, outcome, ca.vertcat(state, output, integrated))
        self._input = batch([state, output], u)
        self._input_backward = _vector_jacobian([state, output], u, ca.vertcat(state, output))

    def forward(
        self, state: np.ndarray, output: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, StepCall]:
        """Returns the columns [next state, features, cost, penalty], and a record of the call."""
        integrated, integration = state[:, :0], None
        if self._integrator:
            x, p, _ = self._model.split(state)
            u = self._input(state, output)
            integrated, substeps = self._integrator(np.ascontiguousarray(x), u, p)
            integration = substeps, u, p
        outcome = self._forward(state, output, noise, integrated)
        return outcome, StepCall(state, output, noise, integrated, integration)

    def backward(self, call: StepCall, cotangent: np.ndarray) -> np.ndarray:
        """Returns the gradient at the columns [state, output], from that at the outcome."""
        gradient = self._backward(call.state, call.output, call.noise, call.integrated, cotangent)
        if not self._integrator:
            return gradient
        n_x = self._model.n_x
        substeps, u, p = call.integration
        grad_x, grad_u = self._integrator.adjoint(substeps, u, p, gradient[:, -n_x:])
        gradient = gradient[:, :-n_x] + self._input_backward(call.state, call.output, grad_u)
        gradient[:, :n_x] += grad_x
        return gradient

    @cached_property
    def in_c(self) -> tuple[Any, Any] | None:
        """The step and its vector-Jacobian product as C functions, if they can be had."""
        if self._integrator:
            return None
        try:
            return c_function(self._forward.function), c_function(self._backward.function)
        except CompilerError:
            return None

    def _split(self, z: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Returns the plant's state, and its references and parameters."""
        return z[: self._model.n_x], _part(z, self._model.n_x, self._model.n_p)

    def _terminal_terms(
        self, x: ca.SX, p: ca.SX, final_violations: np.ndarray
    ) -> tuple[ca.SX, ca.SX]:
        model, evaluator, network = self._model, self._evaluator, self._network
        tightened = model.excess(x, evaluator.scaling.u_centre, p, x) + model.back_offs
        excess = tightened / evaluator.sizes
        applies = evaluator.at_end & ~np.array([row.on_input for row in model.rows], bool)
        weights = np.where(applies, network.penalty_weights, 0)
        cost = model.function("terminal", model.terminal_cost)(x, 0, p)
        return cost, self._penalty(excess, network.back_offs - final_violations, weights)

    def _control_input(self, z: ca.SX, output: ca.SX) -> ca.SX:
        """Scales, clips and projects the output. One pass is exact if one constraint is active."""
        model, scaling, n_u = self._model, self._evaluator.scaling, self._model.n_u
        x, p = self._split(z)
        low, high = bounds = model.symbolic_input_bounds(p)
        if model.problem.previous_input:
            low = _clip(z[model.last] - model.max_step, *bounds)
            high = _clip(z[model.last] + model.max_step, *bounds)
        to_input = self._network.output_scaling
        u = _clip(to_input.bias[:n_u] + np.diag(to_input.weight)[:n_u] * output, low, high)
        constraints = projectable_constraints(model, self._view.variables).values()
        for coefficients in (each for sides in constraints for each in sides):
            # In the scaled input s, the constraint is c + b's + s'As <= 0.
            values = model.function("coefficients", coefficients)(x, 0, p)
            c, b, a = values[0], values[1 : 1 + n_u], ca.reshape(values[1 + n_u :], n_u, n_u)
            for _ in range(1 if a.is_zero() else ROLLOUTS.quadratic_projection_steps):
                s = (u - scaling.u_centre) / scaling.u_scale
                excess, normal = ca.fmax(c + ca.dot(b + a @ s, s), 0), b + 2 * a @ s
                u = u - scaling.u_scale * normal * excess / (ca.sumsqr(normal) + 1e-9)
        return _clip(u, low, high)

    def _transition(
        self, z: ca.SX, u: ca.SX, next_x: ca.SX, noise: ca.SX
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Returns the loop's next state, the stage cost and the constraint penalty."""
        model, evaluator, view, network = self._model, self._evaluator, self._view, self._network
        x, p = self._split(z)
        centre, reach = evaluator.scaling.x_centre, ROLLOUTS.max_distance * evaluator.state_ranges
        next_x = _clip(next_x, centre - reach, centre + reach)
        excess = (model.excess(x, u, p, next_x) + model.back_offs) / evaluator.sizes
        slack_weights = np.where(evaluator.at_end, 0, evaluator.slack_weights * evaluator.sizes)
        cost = model.function("stage", model.stage_cost)(x, u, p)
        cost += self._penalty(excess, np.zeros(len(model.rows)), slack_weights)
        if model.problem.previous_input:
            cost += model.step_cost(u - z[model.last], p)
        weights = np.where(evaluator.at_end, 0, network.penalty_weights)
        penalty = self._penalty(excess, network.back_offs, weights)

        next_x = next_x + noise[: model.n_x]
        next_p = p + _part(noise, model.n_x + len(view.noise), model.n_p)
        next_z = ca.vertcat(next_x, next_p)
        if model.appends_previous:
            next_z = ca.vertcat(next_z, u)
        if view.history:
            measured = view.symbolic(next_x, next_p) + _part(noise, model.n_x, len(view.noise))
            next_z = ca.vertcat(next_z, self._next_history(z[model.box.shape[1] :], measured, u))
        return next_z, cost, penalty

    def _next_history(self, history: ca.SX, measured: ca.SX, u: ca.SX) -> ca.SX:
        """`advance` only moves entries about, so it is applied to their indices.

        The exception is the last entry, which counts the samples so far.
        """
        settings = self._view.history
        assert settings
        entries = ca.vertcat(history, measured, u)
        ends = [history.numel(), history.numel() + measured.numel()]
        old, new, inputs = np.split(np.arange(entries.numel())[None], ends, axis=1)
        shifted = entries[advance(old, new, inputs, settings)[0, :-1].tolist()]
        return ca.vertcat(shifted, ca.fmin(history[-1] + 1, settings["depth"]))

    def _penalty(self, excess: ca.SX, back_offs: np.ndarray, weights: np.ndarray) -> ca.SX:
        """Returns the sum over the constraints of weight * smoothed max(excess + back-off, 0)."""
        total, smoothing = ca.SX(0), ROLLOUTS.penalty_smoothing
        for i in np.flatnonzero(weights).tolist():
            if self._model.rows[i].equality:
                violation = ca.fabs(excess[i]) + min(back_offs[i], 0)
            else:
                violation = excess[i] + back_offs[i]
            quadratic = _clip(violation, 0, smoothing) ** 2 / (2 * smoothing)
            total += weights[i] * (quadratic + ca.fmax(violation - smoothing, 0))
        return total

    def _features(self, z: ca.SX, noise: ca.SX | float = 0.0) -> ca.SX:
        view = self._view
        if view.history:
            observed = z[self._model.box.shape[1] :]
        else:
            observed = view.symbolic(*self._split(z)) + noise
        values = ca.vertcat(observed, *[z[i] for i in view.appended])
        for layer in self._network.preprocessing:
            values = _symbolic(layer, values)
        return _clip(values, -ROLLOUTS.max_feature, ROLLOUTS.max_feature)


def _vector_jacobian(arguments: list[ca.SX], result: ca.SX, variables: ca.SX) -> Batch:
    """Returns a batched function of the arguments and of a cotangent of the result."""
    cotangent = ca.SX.sym("cotangent", result.numel())
    return batch([*arguments, cotangent], ca.gradient(ca.dot(cotangent, result), variables))


def _part(vector: ca.SX, first: int, count: int) -> ca.SX:
    """Returns a slice that is a column even if it is empty."""
    return ca.vertcat(ca.SX(0, 1), *ca.vertsplit(vector)[first : first + count])


def _clip(value: ca.SX, low: object, high: object) -> ca.SX:
    return ca.fmin(ca.fmax(value, low), high)


def _symbolic(layer: Layer, x: ca.SX) -> ca.SX:
    """Applies a preprocessing layer to a CasADi vector."""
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
        case Predictor():
            return symbolic_prediction(layer, x)
        case Monomials(factors):
            padded = [1, *ca.vertsplit(x)]
            return ca.vertcat(*[math.prod(padded[i] for i in term) for term in factors.tolist()])
    raise TypeError(f"{type(layer).__name__} cannot come before a network")
