"""Predicting the state across a dead time, so that a network need not see every past input.

No input that is chosen now affects the next d states, if d is the shortest dead time. The MPC's
solution then depends on the present state and the inputs under way only through the state d samples
ahead, unless a cost or a constraint ties the states before that to the inputs.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from manifold_mpc.config.variables import earlier
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.explicit_step import explicit_step
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.expressions.predictor import Predictor
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.symbolic.degree import degree
from manifold_mpc.synthesis.tapes import record, replay

_MIN_DROPPED = 3  # past inputs; a network learns the effect of fewer at little cost
_MAX_OPERATIONS = 30_000  # of a whole prediction, which every step of training differentiates
_REACH = 100  # in half ranges; a prediction that would go further, or is NaN, stays where it is


class Prediction(NamedTuple):
    """A layer from x* to all that the MPC's solution depends on."""

    layer: Affine | Predictor
    columns: list[int]
    """The variable of x* that each output is, or is the prediction of."""
    samples: int


def predict_across_delay(mpc: MPC, variables: list[str]) -> Prediction | None:
    """Returns the prediction for an x* of these variables, where it is exact and worthwhile."""
    model, problem = mpc.model, mpc.model.problem
    own = model.x[: model.n_own]
    acting = _lags(model, *model.updates[: model.n_own])
    samples = min((lag for _, lag in acting), default=0)
    if not samples or not set(problem.states) <= set(variables) or _ties_states_to_inputs(model):
        return None
    needed = [(name, lag - samples) for name, lag in acting]
    needed += _lags(model, model.timed_cost, *[row.excess for row in model.rows])
    needed += [(n, lag - model.horizon) for n, lag in _lags(model, model.plan_terminal_cost)]
    kept = {earlier(name, k) for name, lag in needed for k in range(1, lag + 1)}
    kept |= {*problem.previous, *problem.previews}
    if len(set(problem.appended) - kept) < _MIN_DROPPED:
        return None

    following = explicit_step(mpc)(model.x, model.u, model.p)[: model.n_own]
    names = [
        n for n in (*problem.carried, *problem.given) if ca.depends_on(following, model.scope[n])
    ]
    inputs = ca.vertcat(own, *[model.scope[name] for name in names])
    is_linear = degree(following, inputs) <= 1
    if not is_linear:
        centre, scale = mpc.scaling.x_centre[: model.n_own], mpc.scaling.x_scale[: model.n_own]
        following = ca.if_else(ca.fabs(following - centre) < _REACH * scale, following, own)
    if not (tape := record(following, inputs, _MAX_OPERATIONS / samples)):
        return None
    arguments = []
    for _ in range(samples):
        arguments.append([variables.index(name) for name in names])
        names = [problem.carried[n].source if n in problem.carried else n for n in names]
    states = [variables.index(name) for name in problem.states]
    others = [index for index, name in enumerate(variables) if name in kept]
    layer = Predictor(
        tape.operations,
        tape.constants,
        tape.used,
        tape.weights,
        states=np.array(states),
        arguments=np.array(arguments),
        kept=np.array(others, int),
    )
    return Prediction(
        _as_affine(layer, len(variables)) if is_linear else layer, states + others, samples
    )


def symbolic_prediction(layer: Predictor, x: ca.SX) -> ca.SX:
    """Applies the layer to a CasADi vector."""
    step, values = replay(layer.tape, len(layer.states) + layer.arguments.shape[1]), ca.vertsplit(x)
    state = ca.vertcat(*[values[i] for i in layer.states])
    for columns in layer.arguments:
        state = step(ca.vertcat(state, *[values[i] for i in columns]))
    return ca.vertcat(state, *[values[i] for i in layer.kept])


def _as_affine(layer: Predictor, size: int) -> Affine:
    x = ca.SX.sym("x", size)
    outputs = symbolic_prediction(layer, x)
    bias, weight = ca.Function("affine", [x], [outputs, ca.jacobian(outputs, x).T])(0)
    return Affine(weight.full(), bias.full().ravel())


def _lags(model: Model, *values: ca.SX) -> list[tuple[str, int]]:
    """Returns each input that the values depend on, with each number of samples ago."""
    column = ca.vertcat(ca.SX(0), *values)
    return [
        (name, lag)
        for name, depth in model.problem.depths.items()
        for lag in range(depth + 1)
        if ca.depends_on(column, model.scope[earlier(name, lag)])
    ]


def _ties_states_to_inputs(model: Model) -> bool:
    own = model.x[: model.n_own]
    slopes = [
        ca.gradient(model.timed_cost, model.scope[earlier(name, lag)])
        for name, lag in _lags(model, model.timed_cost)
    ]
    mixed = [row.excess for row in model.rows if _lags(model, row.excess)]
    return bool(ca.depends_on(ca.vertcat(ca.SX(0), *slopes, *mixed), own))
