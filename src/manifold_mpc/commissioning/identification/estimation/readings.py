"""What a sensor's column tells without a model: its noise, and which readings may be bad."""

import numpy as np
from scipy import ndimage

from manifold_mpc.config.output_feedback import Sensor
from manifold_mpc.model.symbols import sides

_MEDIAN_WINDOW = 11  # readings
_SHORTEST_FREEZE = 6  # readings
_NORMAL_MAD = 0.6745  # the median magnitude of a standard normal number


def spread(values: np.ndarray) -> float:
    """Returns the width of the range that holds nine in ten of the finite values."""
    finite = values[np.isfinite(values)]
    return float(np.ptp(np.quantile(finite, [0.05, 0.95]))) if finite.size else 0.0


def run_lengths(begins: np.ndarray) -> np.ndarray:
    """Returns the length of the run that each entry is in, given a mask of the runs' beginnings."""
    labels = np.cumsum(begins)
    return np.bincount(labels)[labels]


def without_held_values(column: np.ndarray, every: float) -> np.ndarray:
    """Returns a slow sensor's column with NaN where the logger only repeated the last reading."""
    if every < 1.5 or np.isfinite(column).mean() < 1.5 / every:
        return column
    known = np.flatnonzero(np.isfinite(column))
    fresh, changes = np.full(len(column), np.nan), known[1:][np.diff(column[known]) != 0]
    fresh[changes] = column[changes]
    return fresh


def invalid(column: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Returns a mask of the readings outside the sensor's range, and those of a frozen sensor."""
    (low,), (high,) = sides([sensor.range])
    mask, known = (column < low) | (column > high), np.flatnonzero(np.isfinite(column))
    if len(known) > _SHORTEST_FREEZE:
        changed = np.append(True, np.diff(column[known]) != 0)
        frozen = run_lengths(changed) >= _SHORTEST_FREEZE
        # A coarse sensor repeats itself all the time, and a simulated one while it is at rest.
        if frozen.mean() < 0.5 and changed[~frozen].mean() > 0.95:
            mask[known[frozen & (np.cumsum(changed) > 1)]] = True
    return mask


def suspect(column: np.ndarray, period: float, width: float) -> np.ndarray:
    """Returns a mask of the readings that stand out from their neighbours, or from all others.

    The fit begins without them, and the model then decides. `width` is the usual range.
    """
    mask, known = np.zeros(len(column), bool), np.flatnonzero(np.isfinite(column))
    if len(known) > _MEDIAN_WINDOW:
        values = np.unwrap(column[known], period=period) if period else column[known]
        deviation = np.abs(values - ndimage.median_filter(values, _MEDIAN_WINDOW, mode="nearest"))
        for end, inwards in (
            (0, values[:3]),
            (-1, values[:-4:-1]),
        ):  # unless a transient ends there
            jump, change = np.abs(np.diff(inwards))
            deviation[end] = jump if jump > 5 * change else 0.0
        usual = max(8 * np.quantile(np.abs(np.diff(values)), 0.7), 0.02 * spread(values))
        quartiles = np.quantile(values, [0.25, 0.75])
        wild = np.abs(values - quartiles.mean()) > 5 * max(width, np.ptp(quartiles))
        mask[known] = (deviation > max(usual, 1.5 * resolution(values))) | wild
    return mask


def resolution(column: np.ndarray) -> float:
    """Returns the step of a quantized sensor, or zero if its readings seldom repeat."""
    values = column[np.isfinite(column)]
    levels = np.unique(values)
    if not 2 < len(levels) < len(values) / 2:
        return 0.0
    return float(np.quantile(np.diff(levels), 0.25))


def rough_noise(column: np.ndarray) -> float:
    """Returns the standard deviation of the white noise that explains the second differences."""
    changes = np.diff(column[np.isfinite(column)], 2)
    return float(np.median(np.abs(changes)) / _NORMAL_MAD / np.sqrt(6)) if changes.size else 0.0
