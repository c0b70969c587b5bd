"""When a noise-free run has come to rest. Distances are shares of each state's range."""

import numpy as np

SETTLED = 1e-3  # a run that moves less than this over its last quarter has settled
_AT_REST = 2e-5  # so near its end that a run need not be continued
WINDOW = 4


def at_steady_state(recent: np.ndarray) -> np.ndarray:
    """From the last WINDOW + 1 scaled states of each run, by the sum of its steps' decay."""
    steps = np.abs(np.diff(recent, axis=1)).max(axis=2)
    with np.errstate(all="ignore"):
        decay = np.fmin((steps[:, -1] / steps[:, 0]) ** (1 / (WINDOW - 1)), 0.99)
    return steps[:, 1:].max(axis=1) < _AT_REST * (1 - decay)


def motion(x: np.ndarray, state_ranges: np.ndarray) -> np.ndarray:
    """How far each run moves over its last quarter; NaN if it has ended."""
    return (np.ptp(x[:, -max(2, x.shape[1] // 4) :], axis=1) / state_ranges).max(axis=1)


def settling_steps(x: np.ndarray, state_ranges: np.ndarray) -> np.ndarray:
    """The step from which each run stays near its last state."""
    far = (np.abs(x - x[:, -1:]) > SETTLED / 2 * state_ranges).any(axis=2)
    return (far * np.arange(1, x.shape[1] + 1)).max(axis=1)
