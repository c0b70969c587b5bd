"""Building a system's estimator from its model."""

import casadi as ca
import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.variables import ahead
from manifold_mpc.errors import UserError
from manifold_mpc.model.checks.observability import sensor_period, sensors_of, shifts
from manifold_mpc.model.model import rowwise
from manifold_mpc.model.set_points import set_points
from manifold_mpc.mpc.explicit_step import equal_substeps
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.estimator import CREDIBLE, Estimator
from manifold_mpc.runtime.tape import Tape
from manifold_mpc.symbolic.operations import unsupported
from manifold_mpc.synthesis.tapes import record

_DRIFT = 0.01  # of an unknown parameter's range, in a step
_LEAST = 1e-4  # of a range: no sensor and no equation is trusted more


def build_estimator(
    mpc: MPC, rig: OutputFeedbackSettings, x_star: ca.SX, noise: np.ndarray, patience: int
) -> Estimator:
    """`noise` is the standard deviation that a step adds to each state."""
    model, problem, sensors = mpc.model, mpc.model.problem, sensors_of(mpc.model, rig)
    names, n = [*problem.states, *rig.estimate], model.n_own
    low, high = np.array([problem.ranges[name] for name in names]).T
    centre, span, s = (low + high) / 2, high - low, ca.SX.sym("s", len(names))
    natural = ca.vertcat(*[model.scope[name] for name in names])
    # Previous inputs that are not carried have no symbol, and nothing here depends on them.
    variables = {*problem.carried, *problem.given} - set(rig.estimate)
    known = [
        model.scope[name] if name in variables else ca.SX.sym(name) for name in problem.appended
    ]

    def tape(values: ca.SX, slopes: bool, *more: ca.SX) -> Tape:
        values = ca.substitute(values, natural, centre + span * s)
        values = ca.vertcat(values, ca.vec(ca.jacobian(values, s).T)) if slopes else values
        if not (found := record(ca.densify(values), ca.vertcat(s, *known, *more))):
            raise UserError(f"The estimator cannot be built with {unsupported(values)}.")
        return found

    after, substeps = equal_substeps(mpc)
    y, errors = ca.vertcat(*[model.scope[name] for name in sensors]), set_points(model)
    readings = rowwise(model.function("y", y), *mpc.scaling.probes)
    spread = np.ptp(readings, axis=0)
    periods = np.array([sensor_period(model, name) for name in sensors])
    # A reading that grows with each period of a state has no range that a fault code could exceed.
    grows = np.array([shifts(model, name).size > 0 for name in sensors])
    reach = np.where(grows | (spread == 0), 1e30, CREDIBLE * np.maximum(spread, periods))
    drifts = [
        each or _DRIFT * size for each, size in zip(rig.estimate.values(), span[n:], strict=True)
    ]
    trims = np.zeros((len(errors), len(known)))
    for i, name in enumerate(errors):
        steps = range(problem.references[name].preview + 1)
        trims[i, [problem.appended.index(ahead(name, k)) for k in steps]] = 1
    shown = ca.vertcat(x_star, *ca.vertsplit(natural)[n:], *errors.values())
    return Estimator(
        predict=tape(
            (ca.vertcat(after[:n], *ca.vertsplit(natural)[n:]) - centre) / span, True, model.u
        ),
        sense=tape(y, True),
        show=tape(shown, False),
        substeps=substeps,
        sensors=list(sensors),
        noise=np.maximum(list(sensors.values()), _LEAST * np.where(spread, spread, 1)) ** 2,
        periods=periods,
        credible=readings.mean(axis=0) + np.outer([-1, 1], reach),
        process=np.maximum(np.append(noise[:n], drifts) / span, _LEAST) ** 2,
        unknown=np.array([problem.appended.index(name) for name in rig.estimate], int),
        trims=trims,
        spans=np.array([np.ptp(problem.ranges[name]) for name in errors]),
        blend=np.array([_blend(mpc, e, y, natural) for e in errors.values()]).reshape(
            -1, y.numel()
        ),
        patience=patience,
        unsaturated=np.array([model.low, model.high])
        + np.outer([1, -1], 1e-4 * mpc.scaling.u_scale),
    )


def _blend(mpc: MPC, error: ca.SX, y: ca.SX, s: ca.SX) -> np.ndarray:
    """The sensors' weights in the error, if it is a weighted sum of them and of what is known."""
    slopes = mpc.model.function("slopes", ca.vec(ca.jacobian(ca.vertcat(error, y), s)))
    table = rowwise(slopes, *mpc.scaling.probes).reshape(-1, 1 + y.numel())
    table = table[np.isfinite(table).all(axis=1)]
    weights = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    exact = np.abs(table[:, 1:] @ weights - table[:, 0]).max() <= 1e-9 * np.abs(table[:, 0]).max()
    return weights * exact
