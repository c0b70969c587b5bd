"""Checking the sensors, and the other requirements of output feedback."""

import casadi as ca
import numpy as np

from manifold_mpc.config.sampling import observed
from manifold_mpc.config.system import System
from manifold_mpc.errors import ConfigError, Key
from manifold_mpc.model.checks.detectability import undetectable
from manifold_mpc.model.checks.sensor_wrapping import wrap_jumps
from manifold_mpc.model.checks.table_size import check_tables_for_estimator
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.sensors import sensors_of
from manifold_mpc.model.set_points import set_points
from manifold_mpc.symbolic.operations import unsupported


def shifts(model: Model, name: str) -> np.ndarray:
    """Returns how much a value changes over the period of each periodic state that affects it.

    An entry is NaN if the change is not constant.
    """
    if not model.periods.any():
        return np.empty(0)
    function, (x, u, p) = model.function("value", model.scope[name]), Scaling(model).probes
    here, found = rowwise(function, x, u, p), []
    for turn in np.diag(model.periods)[model.periods > 0]:
        change, rounding = rowwise(function, x + turn, u, p) - here, 1e-7 * np.ptp(here)
        if np.abs(change).max() > rounding:
            found.append(abs(change.mean()) if np.ptp(change) <= rounding else np.nan)
    return np.array(found)


def sensor_period(model: Model, name: str) -> float:
    """Returns the period at which a sensor's reading may wrap around, or zero if it does not."""
    found = shifts(model, name)
    if not np.allclose(found, found[:1], rtol=1e-7, atol=0):
        raise ConfigError(
            ("sensors", name),
            "this measurement neither repeats with the periodic states nor changes by a constant "
            "over their period.",
        )
    found = np.append(found, wrap_jumps(model, name))
    if not np.allclose(found, found[:1], rtol=1e-7, atol=0):
        raise ConfigError(
            ("sensors", name),
            "its reading jumps, but not by one constant period, so the estimator cannot follow it. "
            "Let the sensor be the wrapped quantity alone, as in `mod(angle, 2 * pi)`.",
        )
    return float(found[0]) if found.size else 0.0


def check_output_feedback(system: System, model: Model) -> None:
    """Raises ConfigError if the sensors, estimated parameters or uncertain constants are unfit."""
    if system.estimates:
        _check_operations(system, model)
        check_tables_for_estimator(model, list(system.sensors))
    for name in system.sensors:
        sensor_period(model, name)
        if model.scope[name].is_constant():
            raise ConfigError(
                ("sensors", name),
                "this sensor is useless, as it is a constant. Measure a quantity that varies.",
            )
    if system.estimates:
        _check_detectability(system, model)
    for name, (low, high) in system.uncertain.items():
        if not model.scope[name].is_constant():
            raise ConfigError(
                ("uncertain", name),
                "this is not a constant, as it varies. Name one of the constants that it uses.",
            )
        if not low <= (value := float(model.scope[name])) <= high:
            raise ConfigError(
                ("uncertain", name),
                f"the model's own value, {value:g}, is not in this range. Give the lowest and the "
                f"highest true value, as in `[0.9 * {name}, 1.1 * {name}]`.",
            )
    if system.uncertain:
        true = Model(system.true_plant())
        acting = ca.vertcat(*true.updates, *[true.scope[name] for name in system.sensors])
        for name in system.uncertain:
            if not ca.depends_on(acting, true.scope[name]):
                raise ConfigError(
                    ("uncertain", name),
                    "this constant has no effect: no equation and no sensor uses it. Delays and "
                    "bounds cannot be uncertain.",
                )


def _check_detectability(system: System, model: Model) -> None:
    every = {name: system.sensor(name).every for name in sensors_of(model, system)}
    if not (names := undetectable(model, system, list(every.values()))):
        return
    problem = f"the sensors ({', '.join(every)}) cannot reveal {', '.join(names)}."
    slow = [name for name, period in every.items() if period > 1]
    if slow and not undetectable(model, system, every=[1] * len(every)):
        raise ConfigError(
            ("sensors", slow[0], "every"),
            f"{problem} The readings keep step with an oscillation of the plant, and so always "
            "find it in the same phase. Read at another rate.",
        )
    unknown = any(name in system.estimate for name in names)
    raise ConfigError(
        ("estimate",) if unknown else ("sensors",),
        f"{problem} An error in that estimate would not decay, so the model is not detectable. "
        "Add sensors"
        + (", or estimate fewer parameters (at most one for each sensor)." if unknown else "."),
    )


def _check_operations(system: System, model: Model) -> None:
    """Refuses what the estimator would have to compute, but cannot without CasADi."""
    needed: list[tuple[Key, ca.SX]] = [
        *model.equations.items(),
        *[(("sensors", name), model.scope[name]) for name in system.sensors],
        *[(("cost", "stage"), error) for error in set_points(model).values()],
    ]
    for label, view in system.views.items():
        needed += [(("parametrizations", label), model.scope[name]) for name in observed(view)]
    for key, expression in needed:
        if culprit := unsupported(expression):
            raise ConfigError(
                key,
                f"the expression uses {culprit}, which the estimator cannot run in NumPy or in C. "
                "Write it as a formula or under `tables`, or remove `sensors` and "
                "`estimate`.",
            )
