"""Telling whether a noise-free run has reached a steady state.

Distances are shares of each state's range.
"""

import numpy as np

from manifold_mpc.simulation.tuning import CONVERGENCE

SETTLED = CONVERGENCE.settled


def at_steady_state(recent: np.ndarray) -> np.ndarray:
    """Tells which runs need not be continued, by summing their steps as a geometric series.

    `recent` has the scaled states of each run over the last `CONVERGENCE.window` steps.
    """
    steps = np.abs(np.diff(recent, axis=1)).max(axis=2)
    with np.errstate(all="ignore"):
        decay = (steps[:, -1] / steps[:, 0]) ** (1 / (CONVERGENCE.window - 1))
    decay = np.fmin(decay, CONVERGENCE.slowest_decay)
    return steps[:, 1:].max(axis=1) < CONVERGENCE.stop_distance * (1 - decay)


def tail_start(length: int) -> int:
    """Returns the step at which the tail of a run with `length` states begins."""
    return max(0, length - max(2, length // CONVERGENCE.tail_parts))


def motion(x: np.ndarray, state_ranges: np.ndarray) -> np.ndarray:
    """Returns how far each run moves over its tail, or NaN if it was given up."""
    return (np.ptp(x[:, tail_start(x.shape[1]) :], axis=1) / state_ranges).max(axis=1)


def oscillation(x: np.ndarray, state_ranges: np.ndarray) -> np.ndarray:
    """Returns how far each run goes back and forth over its tail. A steady drift gives zero."""
    tail = x[:, tail_start(x.shape[1]) :]
    return ((np.ptp(tail, axis=1) - np.abs(tail[:, -1] - tail[:, 0])) / state_ranges).max(axis=1)


def settling_steps(x: np.ndarray, state_ranges: np.ndarray) -> np.ndarray:
    """Returns the step from which each run stays near its last state."""
    far = (np.abs(x - x[:, -1:]) > SETTLED / 2 * state_ranges).any(axis=2)
    return np.where(far, np.arange(1, x.shape[1] + 1), 0).max(axis=1)
