"""Telling that a run's transient is over, and that only a slow mode is left."""

import numpy as np

from manifold_mpc.simulation.long_runs.tuning import DRIFT


def velocity(x: np.ndarray) -> np.ndarray:
    """Returns each state's mean step along `x`, (steps + 1, n_x), or zero if it turns back."""
    net, path = x[-1] - x[0], np.abs(np.diff(x, axis=0)).sum(axis=0)
    return np.where(np.abs(net) >= DRIFT.straightness * path, net, 0) / (len(x) - 1)


def slow_states(x: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Marks the states that move steadily at the end of a run, and will go on for much longer.

    The run's last two quarters give each state's speed and its rate of decay.
    """
    quarter = (len(x) - 1) // 4
    if not quarter:
        return np.zeros(x.shape[1], bool)
    before, now = velocity(x[-2 * quarter - 1 : -quarter]), velocity(x[-quarter - 1 :])
    with np.errstate(all="ignore"):
        decay = np.where(before * now > 0, np.minimum(now / before, 1), 0)
        steps_left = np.minimum(quarter / (1 - decay), DRIFT.length_factor * len(x))
    later_motion = np.abs(now) * decay ** (4 * DRIFT.patience) * steps_left
    return later_motion > DRIFT.distance * ranges


def is_transient_over(stages: np.ndarray, usual_change: float) -> bool:
    """Tells whether a run's stage cost changes far more slowly at the end than it did at first.

    `usual_change` is the fastest change in a typical run, which serves if this one had less.
    """
    changes = np.abs(np.diff(stages))
    if not (quarter := len(changes) // 4):
        return False
    return bool(changes[-quarter:].mean() <= DRIFT.cost_change * max(changes.max(), usual_change))
