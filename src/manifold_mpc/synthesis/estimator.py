"""Building a system's estimator from its model."""

from itertools import compress

import casadi as ca
import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings, Sensor
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.variables import ahead
from manifold_mpc.errors import UserError
from manifold_mpc.model.checks.observability import sensor_period, shifts
from manifold_mpc.model.disturbance_model import design_disturbance_model
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.sensors import sensors_of
from manifold_mpc.model.set_points import set_points
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.estimation.domain import LARGEST
from manifold_mpc.runtime.estimation.estimator import CREDIBLE, Estimator
from manifold_mpc.runtime.expressions.tape import Tape
from manifold_mpc.symbolic.operations import unsupported
from manifold_mpc.synthesis.filter_model import FilterModel
from manifold_mpc.synthesis.tapes import record

_INTEGRATOR_DELAYS = 3  # the least time constant of an integrator on late readings, in their delay
_SATURATION_TOLERANCE = 1e-4  # of an input's scale
_GAIN_PROBES, _GAIN_STEP = 8, 0.01  # the step responses to each input, and their share of its scale


def build_estimator(
    mpc: MPC,
    settings: OutputFeedbackSettings,
    x_star: ca.SX,
    noise: np.ndarray,
    patience: int,
    plant: Problem | None = None,
) -> Estimator:
    """Builds the extended Kalman filter and the integral action from the MPC's model.

    `x_star` gives the estimated variables of x* in the model's symbols. `noise` is the standard
    deviation that one step adds to each state, and `patience` is the integrator's time constant in
    samples. `plant` is the problem with its `uncertain` constants as parameters.
    """
    model = mpc.model
    problem, design = model.problem, design_disturbance_model(model, settings, plant)
    augmented = FilterModel(mpc, settings, biases=design.biases, noise=noise, patience=patience)
    states, known = augmented.states, list(augmented.known.values())
    centre, span, process = np.array([[each.centre, each.span, each.noise] for each in states]).T
    s = ca.SX.sym("s", len(states))
    unscaled = ca.vertcat(*[each.symbol for each in states])
    s_next = (ca.vertcat(*[each.update for each in states]) - centre) / span
    parameters = [model.scope[name] for name in settings.estimate]

    def tape(values: ca.SX, *more_inputs: ca.SX, with_jacobian: bool) -> Tape:
        values = ca.substitute(values, unscaled, centre + span * s)
        if with_jacobian:
            values = ca.vertcat(values, ca.vec(ca.jacobian(values, s).T))
        if not (recorded := record(ca.densify(values), ca.vertcat(s, *known, *more_inputs))):
            raise UserError(f"The estimator cannot be built with {unsupported(values)}.")
        return recorded

    sensors = sensors_of(model, settings)
    described = [settings.sensor(name) for name in sensors]
    y = ca.vertcat(*[model.scope[name] for name in sensors])
    readings = augmented.probed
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
    widens = np.array([name in design.left_to_integrator for name in errors], bool)
    for name, weights in compress(zip(list(errors), sensor_weights, strict=True), widens):
        # A wrong model also predicts wrongly across a delay, so the error is taken as it was read.
        used = np.abs(weights) * spread > 1e-6 * np.ptp(problem.ranges[name])
        delays = np.where(used, [sensor.delay for sensor in described], 0)
        if delays.any():
            errors[name] += ca.dot(weights, augmented.readings - y)
            patience = max(patience, _INTEGRATOR_DELAYS * int(delays.max()))
    shown = ca.vertcat(x_star, *parameters, *errors.values())
    tolerance = _SATURATION_TOLERANCE * mpc.scaling.u_scale

    return Estimator(
        predict=tape(s_next, model.u, with_jacobian=True),
        sense=tape(augmented.readings, with_jacobian=True),
        show=tape(augmented.at_reading(shown), with_jacobian=False),
        substeps=augmented.substeps,
        sensors=list(sensors),
        noise=augmented.sensor_noise**2,
        periods=periods,
        credible=readings.mean(axis=0) + np.outer([-1, 1], credible),
        process=(process / span) ** 2,
        unknown=np.array([problem.appended.index(name) for name in settings.estimate], int),
        trims=set_point_entries,
        spans=np.array([np.ptp(problem.ranges[name]) for name in errors]),
        blend=np.array(sensor_weights).reshape(-1, y.numel()),
        patience=patience,
        unsaturated=np.array([model.low + tolerance, model.high - tolerance]),
        valid=_valid_readings(described),
        gates=np.array([sensor.gate or np.inf for sensor in described]),
        every=np.array([sensor.every for sensor in described]),
        first_wait=np.array([s.delay + (s.every if s.every > 1 else 0) for s in described]),
        reports_faults=True,
        widens=widens,
        lowest=np.array([problem.ranges[name][0] for name in errors]),
        gain_signs=_gain_signs(mpc),
        first_covariance=augmented.first_covariance(),
    )


def _gain_signs(mpc: MPC) -> np.ndarray:
    """Returns the sign with which each continuous input moves each tracking error.

    It is that of the step response at the end of the horizon, or zero if that differs among states.
    """
    model, errors = mpc.model, ca.vertcat(*set_points(mpc.model).values())
    signs = np.zeros((errors.numel(), model.n_u), int)
    if not errors.numel():
        return signs
    error = model.function("errors", errors)

    def final_error(x: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        states = mpc.rollout(model.join(x, p, u), np.tile(u, (model.horizon, 1)))
        return rowwise(error, states[-1:], u[None], p[None])[0]

    probes = list(zip(*mpc.scaling.probes, strict=True))[:_GAIN_PROBES]
    for j, entry in enumerate(model.problem.inputs.values()):
        step = _GAIN_STEP * mpc.scaling.u_scale * (np.arange(model.n_u) == j)
        changes = np.array(
            [final_error(x, u + step, p) - final_error(x, u, p) for x, u, p in probes]
        )
        if not entry.values:
            signs[:, j] = (changes > 0).any(axis=0).astype(int) - (changes < 0).any(axis=0)
    return signs


def _valid_readings(sensors: list[Sensor]) -> np.ndarray:
    """Returns each sensor's `range` as (2, sensors). A limit stays valid when rounded to float."""
    limits = np.array([sensor.range for sensor in sensors], float).T  # an open side becomes NaN
    limits = np.clip(np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits), -LARGEST, LARGEST)
    rounded = limits.astype(np.float32)
    return np.array([np.minimum(limits[0], rounded[0]), np.maximum(limits[1], rounded[1])])


def _sensor_weights(mpc: MPC, error: ca.SX, y: ca.SX, s: ca.SX) -> np.ndarray:
    """Returns w such that a tracking error is w'y plus known terms, or zeros if there is none."""
    jacobian = mpc.model.function("jacobian", ca.vec(ca.jacobian(ca.vertcat(error, y), s)))
    table = rowwise(jacobian, *mpc.scaling.probes).reshape(-1, 1 + y.numel())
    table = table[np.isfinite(table).all(axis=1)]
    weights = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    exact = np.abs(table[:, 1:] @ weights - table[:, 0]).max() <= 1e-9 * np.abs(table[:, 0]).max()
    return weights if exact else np.zeros_like(weights)
