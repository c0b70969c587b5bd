"""How far a logged number may be from the one that the machine had."""

import numpy as np

from manifold_mpc.commissioning.replay.tuning import ROUNDING

_FLOAT_DIGITS = 7
_MOST_VALUES = 5000  # that are examined


def distinct_values(column: np.ndarray) -> np.ndarray:
    """Returns a column's finite values, sorted and without repeats."""
    return np.unique(column[np.isfinite(column)])


def decimal_step(values: np.ndarray) -> float:
    """Returns the largest of 1, 0.1, 0.01... of which all values are multiples, or else 0."""
    values = values[:: 1 + len(values) // _MOST_VALUES]
    return next((10.0**-digits for digits in range(10) if _are_whole(values * 10**digits)), 0.0)


def digit_steps(column: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns the step of each entry's last significant digit, going by the distinct `values`."""
    values = values[values != 0][:: 1 + len(values) // _MOST_VALUES]
    mantissas = values / _magnitude(values)
    possible = range(3, _FLOAT_DIGITS) if len(values) >= ROUNDING.least_distinct else ()
    digits = next((n for n in possible if _are_whole(mantissas * 10 ** (n - 1))), _FLOAT_DIGITS)
    return _magnitude(np.nan_to_num(column)) * 10.0 ** (1 - digits)


def converter_step(values: np.ndarray, span: float) -> float:
    """Returns the step of evenly spaced values, such as those of an 8-bit output, or else 0."""
    if len(values) < ROUNDING.least_distinct:
        return 0.0
    gaps = np.diff(values)
    step = np.median(gaps[gaps < 1.5 * gaps.min()])
    multiples = gaps[gaps < 5.5 * step] / step
    even = 2 * len(multiples) > len(gaps) and (abs(multiples - multiples.round()) < 0.1).all()
    return float(step) if even and step <= ROUNDING.coarsest_converter * span else 0.0


def _magnitude(values: np.ndarray) -> np.ndarray:
    return 10.0 ** np.floor(np.log10(np.maximum(abs(values), 1e-300)))


def _are_whole(values: np.ndarray) -> bool:
    return bool((abs(values - values.round()) <= 1e-5).all())
