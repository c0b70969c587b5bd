"""Building a system's estimator from its model."""

import casadi as ca
import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.variables import ahead
from manifold_mpc.errors import UserError
from manifold_mpc.model.checks.observability import sensor_period, sensors_of, shifts
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.set_points import set_points
from manifold_mpc.mpc.explicit_step import equal_substeps
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.estimation.estimator import CREDIBLE, Estimator
from manifold_mpc.runtime.expressions.tape import Tape
from manifold_mpc.symbolic.operations import unsupported
from manifold_mpc.synthesis.tapes import record

_DEFAULT_DRIFT = 0.01  # of an unknown parameter's range: its standard deviation over one step
_MIN_NOISE = 1e-4  # of a range: no sensor and no state equation is taken to be more exact
_SATURATION_TOLERANCE = 1e-4  # of an input's scale


def build_estimator(
    mpc: MPC, settings: OutputFeedbackSettings, x_star: ca.SX, noise: np.ndarray, patience: int
) -> Estimator:
    """Builds the extended Kalman filter and the integral action from the MPC's model.

    `x_star` gives the estimated variables of x* in the model's symbols. `noise` is the standard
    deviation that one step adds to each state, and `patience` is the integrator's time constant in
    samples.
    """
    model = mpc.model
    problem, n = model.problem, model.n_own
    names = [*problem.states, *settings.estimate]
    low, high = np.array([problem.ranges[name] for name in names]).T
    centre, span = (low + high) / 2, high - low
    s = ca.SX.sym("s", len(names))
    unscaled = ca.vertcat(*[model.scope[name] for name in names])
    parameters = ca.vertsplit(unscaled)[n:]
    # Previous inputs that are not carried have no symbol, and nothing here depends on them.
    variables = {*problem.carried, *problem.given} - set(settings.estimate)
    known = [
        model.scope[name] if name in variables else ca.SX.sym(name) for name in problem.appended
    ]

    def tape(values: ca.SX, *more_inputs: ca.SX, with_jacobian: bool) -> Tape:
        values = ca.substitute(values, unscaled, centre + span * s)
        if with_jacobian:
            values = ca.vertcat(values, ca.vec(ca.jacobian(values, s).T))
        if not (recorded := record(ca.densify(values), ca.vertcat(s, *known, *more_inputs))):
            raise UserError(f"The estimator cannot be built with {unsupported(values)}.")
        return recorded

    x_next, substeps = equal_substeps(mpc)
    s_next = (ca.vertcat(x_next[:n], *parameters) - centre) / span
    drifts = [
        drift or _DEFAULT_DRIFT * width
        for drift, width in zip(settings.estimate.values(), span[n:], strict=True)
    ]

    sensors = sensors_of(model, settings)
    y = ca.vertcat(*[model.scope[name] for name in sensors])
    readings = rowwise(model.function("y", y), *mpc.scaling.probes)
    spread = np.ptp(readings, axis=0)
    periods = np.array([sensor_period(model, name) for name in sensors])
    # A reading that grows with each period of a state has no range that a fault code could exceed.
    grows = np.array([shifts(model, name).size > 0 for name in sensors])
    credible = np.where(grows | (spread == 0), 1e30, CREDIBLE * np.maximum(spread, periods))

    errors = set_points(model)
    set_point_entries = np.zeros((len(errors), len(known)))
    for i, name in enumerate(errors):
        steps = range(problem.references[name].preview + 1)
        set_point_entries[i, [problem.appended.index(ahead(name, k)) for k in steps]] = 1
    sensor_weights = [_sensor_weights(mpc, error, y, unscaled) for error in errors.values()]
    tolerance = _SATURATION_TOLERANCE * mpc.scaling.u_scale

    return Estimator(
        predict=tape(s_next, model.u, with_jacobian=True),
        sense=tape(y, with_jacobian=True),
        show=tape(ca.vertcat(x_star, *parameters, *errors.values()), with_jacobian=False),
        substeps=substeps,
        sensors=list(sensors),
        noise=np.maximum(list(sensors.values()), _MIN_NOISE * np.where(spread, spread, 1)) ** 2,
        periods=periods,
        credible=readings.mean(axis=0) + np.outer([-1, 1], credible),
        process=np.maximum(np.append(noise[:n], drifts) / span, _MIN_NOISE) ** 2,
        unknown=np.array([problem.appended.index(name) for name in settings.estimate], int),
        trims=set_point_entries,
        spans=np.array([np.ptp(problem.ranges[name]) for name in errors]),
        blend=np.array(sensor_weights).reshape(-1, y.numel()),
        patience=patience,
        unsaturated=np.array([model.low + tolerance, model.high - tolerance]),
    )


def _sensor_weights(mpc: MPC, error: ca.SX, y: ca.SX, s: ca.SX) -> np.ndarray:
    """Returns w such that a tracking error is w'y plus known terms, or zeros if there is none."""
    jacobian = mpc.model.function("jacobian", ca.vec(ca.jacobian(ca.vertcat(error, y), s)))
    table = rowwise(jacobian, *mpc.scaling.probes).reshape(-1, 1 + y.numel())
    table = table[np.isfinite(table).all(axis=1)]
    weights = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    exact = np.abs(table[:, 1:] @ weights - table[:, 0]).max() <= 1e-9 * np.abs(table[:, 0]).max()
    return weights if exact else np.zeros_like(weights)
