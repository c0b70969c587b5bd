"""Control inputs that take only some values."""

from collections.abc import Sequence

import numpy as np

# For each control input, its allowed values in rising order, or None if it is continuous.
Values = Sequence[Sequence[float] | None]


def largest_change(allowed: Sequence[float], max_step: float) -> float:
    """Returns a rate limit with room for the rounding of these values, even to `float`."""
    rounding = 3e-7 * max(abs(allowed[0]), abs(allowed[-1]))
    return float(max_step + min(rounding, np.diff(allowed).min() / 4))


def nearest_allowed(
    u: np.ndarray,
    values: Values | None,
    last: np.ndarray | None = None,
    max_step: np.ndarray | None = None,
) -> np.ndarray:
    """Moves each discrete input of `u` (..., n_u) to its nearest value, or the lower of two.

    Given the `last` input, only values within `max_step` of that count. A rate limit spans every
    gap, so there is one unless `last` is out of bounds. The nearer bound is taken then.
    """
    if not values:
        return u
    u = np.array(u, float)
    for i, allowed in enumerate(values):
        if allowed is None:
            continue
        table = np.asarray(allowed)
        index = np.searchsorted((table[:-1] + table[1:]) / 2, u[..., i])
        if last is not None and max_step is not None:
            reach = largest_change(allowed, max_step[i])
            lowest = np.searchsorted(table[:-1], last[..., i] - reach)
            highest = np.searchsorted(table[1:], last[..., i] + reach, side="right")
            index = np.minimum(np.maximum(index, lowest), highest)
        u[..., i] = np.where(np.isnan(u[..., i]), np.nan, table[index])
    return u


def evenly_allowed(u: np.ndarray, values: Values | None) -> np.ndarray:
    """Turns inputs that are uniform within their bounds into equally likely allowed values."""
    u = np.array(u, float)
    for i, allowed in enumerate(values or ()):
        if allowed is not None:
            edges = np.linspace(allowed[0], allowed[-1], len(allowed) + 1)[1:-1]
            u[..., i] = np.take(allowed, np.searchsorted(edges, u[..., i]))
    return u
