"""The integrating disturbances that offset-free tracking needs beyond the estimated parameters.

A Kalman filter reproduces all its readings at a steady state only if it has as many integrating
disturbances as sensors (Pannocchia and Rawlings, 2003; Maeder, Borrelli and Morari, 2009). The
missing ones are added as biases of sensors. The control law does not know of a bias, so none may
touch the readings that determine a controlled output or a hard constraint.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.problem import Problem
from manifold_mpc.model.constraints import name_of
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model, Row
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.sensors import (
    Linearization,
    gradients,
    linearizations,
    sensors_of,
    unit_rows,
)
from manifold_mpc.model.set_points import set_points

_TOLERANCE = 1e-7  # below which a singular value of normalized rows counts as zero


@dataclass(frozen=True)
class Bias:
    """An integrating disturbance on the readings."""

    direction: np.ndarray
    """What a bias of one adds to each reading."""
    sensor_weights: np.ndarray
    """At a steady state, the bias is this combination of the readings, plus known terms."""
    state_weights: np.ndarray
    """The effect on that combination of an error in each state's equation, over one sample."""


@dataclass(frozen=True)
class DisturbanceModel:
    """The biases that the filter estimates, and what they cannot achieve."""

    biases: list[Bias] = field(default_factory=list)
    obstacles: dict[str, str] = field(default_factory=dict)
    """For each set point at which a model error can leave an offset, the reason."""
    left_to_integrator: list[str] = field(default_factory=list)
    """Those of them that are measured, so that integral action can work against the offset."""


def design_disturbance_model(
    model: Model, settings: OutputFeedbackSettings, plant: Problem | None = None
) -> DisturbanceModel:
    """Adds a bias for each sensor beyond the number of estimated parameters, if that helps.

    `plant` is the problem with its `uncertain` constants as parameters.
    """
    sensors, estimated = list(sensors_of(model, settings)), list(settings.estimate)
    names = [*model.problem.states, *estimated]
    combinations = {
        name: determining_readings(model, settings, error, unknown=names)
        for name, error in set_points(model).items()
    }
    measured = {name: rows for name, rows in combinations.items() if rows is not None}
    obstacles = {
        name: "the sensors do not measure its output, so an error of the model goes unnoticed"
        for name in combinations
        if name not in measured
    }
    if not measured or len(sensors) == len(estimated):
        return DisturbanceModel(obstacles=obstacles)

    def without_biases(reason: str) -> DisturbanceModel:
        reasons = obstacles | dict.fromkeys(measured, reason)
        return DisturbanceModel(obstacles=reasons, left_to_integrator=list(measured))

    remedy = "Add a parameter, such as a load, to an equation and to `estimate`"
    unbiased = np.vstack(list(measured.values()))
    if (needed := _rank(unbiased)) > len(estimated):
        return without_biases(
            f"it takes {needed} estimated parameter(s) to absorb the model's errors in the "
            f"controlled outputs, but there are {len(estimated)}. {remedy}"
        )
    if plant and settings.uncertain and _absorbs_uncertainty(Model(plant), settings):
        return without_biases(
            "the estimated parameters absorb the `uncertain` constants, so no sensor gets a bias, "
            "which would make the estimates noisier. If the model has other errors, add their "
            "constants to `uncertain`"
        )
    for row in _hard_constraints(model, names):
        rows = determining_readings(model, settings, row.excess, unknown=names)
        if rows is None or _rank(unbiased := np.vstack([unbiased, rows])) > len(estimated):
            return without_biases(
                "there are more sensors than estimated parameters, and a bias on the others could "
                f"hide a violation of {name_of(model, row)}. {remedy}"
            )
    candidates = [_biases(model, each, unbiased) for each in linearizations(model, settings)]
    if not (possible := [each for each in candidates if each]):
        return without_biases(
            "the estimated parameters cannot absorb every constant error of the model in the "
            f"controlled outputs. {remedy}"
        )
    possible.sort(key=lambda biases: sum(np.abs(each.state_weights).sum() for each in biases))
    return DisturbanceModel(possible[len(possible) // 2], obstacles)  # at a typical point


def determining_readings(
    model: Model, settings: OutputFeedbackSettings, value: ca.SX, unknown: Sequence[str]
) -> np.ndarray | None:
    """Returns the combinations of readings, as rows, that fix a value whatever the `unknown` are.

    The result is None if the readings do not fix it. Where there is a choice, the less noisy
    sensors are used.
    """
    noise = sensors_of(model, settings)
    tables = gradients(model, [value, *[model.scope[name] for name in noise]], unknown)
    sensed = tables[:, 1:]

    def is_fixed_by(used: np.ndarray) -> bool:
        return _spans(sensed * used[:, None], wanted=tables[:, :1])

    used = np.ones(len(noise), bool)
    if not is_fixed_by(used):
        return None
    sizes = np.maximum(np.linalg.norm(sensed, axis=(0, 2)), 1e-300)
    for sensor in np.argsort(np.array(list(noise.values())) / sizes, kind="stable")[::-1]:
        used[sensor] = False
        used[sensor] = not is_fixed_by(used)
    if not used.any():
        return np.empty((0, len(noise)))
    columns = (sensed / sizes[:, None])[:, used].swapaxes(1, 2).reshape(-1, used.sum())
    target = tables[:, 0].ravel()
    weights = np.linalg.lstsq(columns, target)[0]
    rows = np.eye(len(noise))[used]
    is_linear = np.abs(columns @ weights - target).max() <= _TOLERANCE * np.abs(target).max()
    return (weights / sizes[used] @ rows)[None] if is_linear else rows


def _absorbs_uncertainty(plant: Model, settings: OutputFeedbackSettings) -> bool:
    """Whether the estimated parameters can mimic whatever the uncertain constants do."""
    values = [*plant.updates[: plant.n_own], *[plant.scope[n] for n in sensors_of(plant, settings)]]
    tables = gradients(plant, values, [*settings.estimate, *settings.uncertain])
    effects = (tables / np.maximum(np.abs(tables).max(axis=(0, 2)), 1e-300)[:, None]).swapaxes(1, 2)
    count = len(settings.estimate)
    return _spans(effects[:, :count], wanted=effects[:, count:])


def _spans(rows: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether the `wanted` rows are combinations of `rows`, in each matrix of a stack."""
    rows, wanted = unit_rows(rows), unit_rows(wanted)
    rest = wanted - wanted @ np.linalg.pinv(rows, rcond=_TOLERANCE) @ rows
    return bool(np.abs(rest).max(initial=0) < _TOLERANCE)


def _hard_constraints(model: Model, names: Sequence[str]) -> list[Row]:
    """Returns those that depend on the estimate, except any that are far from the sampling box."""
    variables = ca.vertcat(*[model.scope[name] for name in names])
    rows = [row for row in model.rows if row.soft is None and ca.depends_on(row.excess, variables)]
    excess = rowwise(
        model.function("excess", *[row.excess for row in rows]), *Scaling(model).probes
    )
    is_far = -excess.max(axis=0) > np.ptp(excess, axis=0)
    return [row for row, far in zip(rows, is_far, strict=True) if not far]


def _biases(model: Model, plant: Linearization, unbiased: np.ndarray) -> list[Bias]:
    """Returns biases that leave the `unbiased` combinations of readings alone.

    As many combinations stay unbiased as there are parameters, and they must fix the steady state.
    Otherwise the augmented plant would not be detectable, and the result is empty.
    """
    n, (n_sensors, n_variables) = model.n_own, plant.sensed.shape
    sizes = np.linalg.norm(plant.sensed, axis=1)
    sizes[sizes == 0] = 1
    sensed, balance = plant.sensed / sizes[:, None], unit_rows(plant.change[:n])
    kept = _basis(unbiased * sizes)
    while len(kept) < n_variables - n:  # keep the sensor that tells most about what is still free
        free = _null_space(np.vstack([balance, kept @ sensed]))
        best = np.linalg.norm(sensed @ free.T, axis=1).argmax()
        if len(more := _basis(np.vstack([kept, np.eye(n_sensors)[best]]))) == len(kept):
            return []
        kept = more
    if _rank(np.vstack([balance, kept @ sensed])) < n_variables:
        return []
    directions = _null_space(kept)
    increments = (plant.transition() - np.eye(n_variables))[:n]
    weights = directions @ sensed @ np.linalg.pinv(np.vstack([increments, kept @ sensed]))
    widths = np.ptp(model.box[:, :n], axis=0)
    return [
        Bias(
            direction=direction * sizes,
            sensor_weights=(direction - row[n:] @ kept) / sizes,
            state_weights=row[:n] / widths,
        )
        for direction, row in zip(directions, weights, strict=True)
    ]


def _rank(rows: np.ndarray) -> int:
    return len(_basis(rows))


def _basis(rows: np.ndarray) -> np.ndarray:
    """Returns orthonormal rows with the same span."""
    _, sizes, directions = np.linalg.svd(unit_rows(rows), full_matrices=False)
    return directions[sizes > _TOLERANCE]


def _null_space(rows: np.ndarray) -> np.ndarray:
    """Returns orthonormal rows that are orthogonal to the given ones."""
    return np.linalg.svd(unit_rows(rows))[2][_rank(rows) :]
