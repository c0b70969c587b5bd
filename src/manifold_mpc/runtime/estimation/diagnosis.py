"""Rejecting bad readings, and telling which sensors are missing or stuck.

export/c/loop.diagnosis.j2 is the same algorithm in C.
"""

from typing import NamedTuple

import numpy as np

from manifold_mpc.runtime.estimation.domain import LARGEST
from manifold_mpc.runtime.estimation.estimator import Estimator

FIRST_READINGS = 5  # that pass the gate at the start, and again after a lasting change
MOST_REJECTIONS = 3  # in a row. If the next reading is outside the gate too, the change is real
USUAL_RMS = 1.25  # of the recent normalized residuals: the gate widens in proportion beyond this
AVERAGING = 0.15  # the weight of the latest reading in the recent size of the innovations
LARGEST_RESIDUAL = 1e9  # in standard deviations

DEFAULT_RESOLUTION = 0.01  # of a sensor's range: assumed until its reading has changed
COARSEST_RESOLUTION = 0.05  # of a sensor's range
GATE_STEPS = 2.5  # of the resolution: the least width of the gate

STUCK_REPEATS = 8  # of the same reading, before a sensor can count as stuck
STUCK_DEVIATIONS = 6.0  # of the noise: the least expected movement of a stuck sensor
STUCK_STEPS = 3.0  # of the resolution, which are added to that
MISMATCH_FACTOR = 3.0  # a model error is unusual once it is this many times the earlier one
BIAS_STEPS = 10.0  # of the resolution: the largest bias of the model that is allowed for
CONVERGING = 0.95  # the filter is converging while an innovation's variance falls by this factor


class Sensors(NamedTuple):
    """What is remembered of the sensors. Each field has the shape (runs, sensors)."""

    residual: np.ndarray
    """The innovation of the latest finite reading, in its standard deviation."""
    missing: np.ndarray
    """For how many samples a valid reading has been due."""
    stuck: np.ndarray
    """One while the sensor is stuck."""
    wait: np.ndarray
    """The samples that may still pass without a reading."""
    rejections: np.ndarray
    """How many readings in a row the gate has rejected."""
    ungated: np.ndarray
    """How many more readings pass the gate whatever they are."""
    mean_square: np.ndarray
    """The moving average of the accepted readings' squared `residual`."""
    last: np.ndarray
    """The latest accepted reading, or LARGEST before the first."""
    resolution: np.ndarray
    """The smallest change of the reading so far, or zero before the first."""
    repeats: np.ndarray
    """How often `last` has been repeated."""
    variance: np.ndarray
    """That of the latest innovation while the filter is converging, and then zero."""
    model_error: np.ndarray
    """A leaky sum of the corrections that the readings made to their predictions."""
    allowance: np.ndarray
    """The `model_error` that was usual before the reading began to repeat."""


def new_record(runs: int, estimator: Estimator | None) -> np.ndarray:
    """Returns the fields of `Sensors` before the first sample, as (runs, fields, sensors)."""
    record = np.zeros((runs, len(Sensors._fields), len(estimator.sensors) if estimator else 0))
    if estimator:
        sensors = view(record)
        sensors.wait[:] = estimator.first_wait
        sensors.last[:] = LARGEST
        reset(sensors, np.arange(runs))
    return record


def view(record: np.ndarray) -> Sensors:
    """Names the fields of a record. Writing to them changes the record."""
    return Sensors(*record.swapaxes(0, 1))


def reset(sensors: Sensors, rows: np.ndarray) -> None:
    """Prepares these runs for a filter that starts from its prior."""
    sensors.ungated[rows] = FIRST_READINGS
    sensors.variance[rows] = LARGEST


def stuck_window(estimator: Estimator) -> float:
    """Returns the time constant of `model_error` in readings: the loop's settling time, or 20."""
    return max(20.0, 2.0 * estimator.patience)


def screen(
    estimator: Estimator,
    sensors: Sensors,
    *,
    y: np.ndarray,
    innovations: np.ndarray,
    variances: np.ndarray,
) -> np.ndarray:
    """Returns y with NaN for each rejected reading, and counts the samples without a valid one.

    The gate is a number of the innovation's standard deviations. These assume a perfect model, so
    the gate widens to the recent innovations, and to the movement that the model predicts since the
    last reading. It is also wider than two steps of a quantized sensor.
    """
    comparable = np.abs(innovations) < LARGEST
    residual = np.clip(innovations / np.sqrt(variances), -LARGEST_RESIDUAL, LARGEST_RESIDUAL)
    comparable &= np.isfinite(residual)
    np.copyto(sensors.residual, residual, where=comparable)
    valid = np.isfinite(estimator.without_fault_codes(y))

    width = estimator.gates * np.maximum(1, np.sqrt(sensors.mean_square) / USUAL_RMS)
    movement = np.abs(estimator.wrapped(y - sensors.last) - innovations)
    least = movement + GATE_STEPS * _resolution(estimator, sensors)
    outlier = valid & comparable & (sensors.ungated == 0)
    outlier &= (np.abs(residual) > width) & (np.abs(innovations) > least)
    lasting = outlier & (sensors.rejections >= MOST_REJECTIONS)
    accepted = valid & (lasting | ~outlier)
    sensors.rejections[:] = np.where(accepted, 0, sensors.rejections + outlier)
    sensors.ungated[accepted & (sensors.ungated > 0)] -= 1
    sensors.ungated[lasting] = FIRST_READINGS
    mean_square = sensors.mean_square + AVERAGING * (residual**2 - sensors.mean_square)
    np.copyto(sensors.mean_square, mean_square, where=accepted & comparable)

    waiting = np.isnan(y) & (sensors.wait > 0)
    sensors.missing[:] = np.where(accepted | waiting, 0, sensors.missing + 1)
    sensors.wait[:] = np.where(
        accepted, estimator.every - 1, np.where(waiting, sensors.wait - 1, 0)
    )
    return np.where(accepted, y, np.nan)


def detect_stuck(
    estimator: Estimator,
    sensors: Sensors,
    *,
    y: np.ndarray,
    corrections: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Updates `stuck` from the accepted readings, and what they changed in their predictions.

    While a reading repeats, these corrections undo the movement that the model predicts, so their
    sum is how far the reading should have moved. A sensor is stuck once that exceeds its noise, its
    resolution, and the error that the model showed while the reading still changed. It stays so
    until another reading is accepted.
    """
    read = np.isfinite(y) & (np.abs(corrections) < LARGEST)
    window = stuck_window(estimator)
    leak = 1 - 1 / window
    step = np.abs(estimator.wrapped(y - sensors.last))
    repeated = (step == 0) & (sensors.last < LARGEST)
    finest = np.where(sensors.resolution > 0, sensors.resolution, LARGEST)
    finest = np.minimum(np.minimum(finest, step), COARSEST_RESOLUTION * estimator.sensor_ranges)
    np.copyto(sensors.resolution, finest, where=read & ~repeated & (sensors.last < LARGEST))
    resolution = _resolution(estimator, sensors)

    converging = variances < CONVERGING * sensors.variance
    error = np.where(converging, 0, leak * sensors.model_error + corrections)
    usual = MISMATCH_FACTOR * np.abs(error)
    usual += window * np.minimum(np.abs(corrections), BIAS_STEPS * resolution)
    kept = np.minimum(sensors.allowance, np.maximum(leak * sensors.allowance, usual))
    allowance = np.where(repeated & ~converging & (sensors.ungated == 0), kept, usual)
    allowance[sensors.resolution == 0] = 0  # a reading that never changed says nothing of the model
    repeats = np.where(repeated, np.minimum(sensors.repeats + 1, STUCK_REPEATS), 0)
    least = STUCK_DEVIATIONS * np.sqrt(estimator.noise) + STUCK_STEPS * resolution + allowance
    stuck = (repeats == STUCK_REPEATS) & ((np.abs(error) > least) | (sensors.stuck > 0))
    for field, value in (
        (sensors.last, y),
        (sensors.repeats, repeats),
        (sensors.variance, np.where(converging, variances, 0)),
        (sensors.model_error, error),
        (sensors.allowance, allowance),
        (sensors.stuck, stuck),
    ):
        np.copyto(field, value, where=read)


def model_error(estimator: Estimator, sensors: Sensors) -> np.ndarray:
    """Returns each run's largest `model_error` at a sensor that is not stuck, in its range."""
    shares = np.abs(sensors.model_error) / estimator.sensor_ranges
    return np.where(sensors.stuck > 0, 0, shares).max(axis=1)


def _resolution(estimator: Estimator, sensors: Sensors) -> np.ndarray:
    assumed = DEFAULT_RESOLUTION * estimator.sensor_ranges
    return np.where(sensors.resolution > 0, sensors.resolution, assumed)
