"""Runs that end on an orbit, which may be periodic, quasi-periodic or irregular.

The plain cost of such a run depends on where in a cycle it happens to stop. A smooth window takes
that out without knowing the period: the error of its average falls with the cube of the number of
cycles, and not with that number itself.
"""

import numpy as np

from manifold_mpc.simulation.long_runs.tuning import ORBIT


def is_on_orbit(x: np.ndarray, least_motion: np.ndarray, periods: np.ndarray) -> bool:
    """Tells whether a state goes back and forth, or an angle round, in a run's second half."""
    x = x[len(x) // 2 :]
    extent, path = np.ptp(x, axis=0), np.abs(np.diff(x, axis=0)).sum(axis=0)
    returns = (path > ORBIT.path_length * extent) | (periods > 0)
    still_moves = np.ptp(x[len(x) // 2 :], axis=0) >= least_motion
    return bool((returns & still_moves).any())


def period_of(points: np.ndarray, ranges: np.ndarray, periods: np.ndarray) -> int:
    """Returns after how many steps the last of these points repeats an earlier one, or else zero.

    `periods` are those of the angles among the points' variables. A steady state has no period.
    """
    difference = points[-2::-1] - points[-1]
    turn = np.where(periods > 0, periods, 1)
    difference -= periods * np.round(difference / turn)
    distance = np.abs(difference / ranges).max(axis=1)
    repeats = distance < ORBIT.repetition * np.maximum.accumulate(distance)
    return int(repeats.argmax()) + 1 if repeats.any() else 0


def repeated(values: np.ndarray, period: int, steps: int, advances: np.ndarray) -> np.ndarray:
    """Appends `steps` rows by repeating the last cycle. The columns that `advances` marks go on."""
    cycles, phases = np.divmod(np.arange(steps), period)
    gain = np.where(advances, values[-1] - values[max(-period - 1, -len(values))], 0)
    return np.vstack([values, values[-period:][phases] + (cycles[:, None] + 1) * gain])


def window(steps: int) -> np.ndarray:
    """Returns Hann weights for so many steps, which sum to one."""
    weights = np.sin(np.pi * np.arange(1, steps + 1) / (steps + 1)) ** 2
    return weights / weights.sum()


def cost_weights(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the weight of each step's stage cost, and of the terminal cost after it.

    The run's cost is averaged over all ends in its second half, and the steps that this leaves out
    count at that half's average. A run that has settled by then keeps its plain cost.
    """
    ends = np.pad(window(steps - steps // 2), (steps // 2, 0))
    reached = np.cumsum(ends[::-1])[::-1]
    return reached + (steps - reached.sum()) * ends, ends


def average_cost(stages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the average stage cost in the second half of each run, and how uncertain it is.

    The uncertainty is half the spread of the averages over three shorter stretches of that half.
    """
    half = stages[..., stages.shape[-1] // 2 :]
    steps = half.shape[-1]
    part = max(1, 2 * steps // 3)
    firsts = (0, (steps - part) // 2, steps - part)
    parts = [half[..., first : first + part] @ window(part) for first in firsts]
    return half @ window(steps), np.ptp(parts, axis=0) / 2


def needs_longer_runs(stages: np.ndarray) -> bool:
    """Tells whether the average cost is too uncertain in runs with these stage costs."""
    uncertainty = stages.shape[1] * average_cost(stages)[1]
    above_least = (stages - stages.min(axis=1, keepdims=True)).sum(axis=1)
    certain = uncertainty <= ORBIT.uncertainty * above_least
    return bool(certain.mean() < ORBIT.uncertainty_quantile)
