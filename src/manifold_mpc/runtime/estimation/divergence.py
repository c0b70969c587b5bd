"""Telling when the Kalman filter has diverged, and so must restart.

export/c/loop.divergence.j2 is the same algorithm in C.
"""

import numpy as np

from manifold_mpc.runtime.estimation.domain import finite
from manifold_mpc.runtime.estimation.estimator import Estimator
from manifold_mpc.runtime.estimation.kalman import MOST_VARIANCE, Correction, variances

RUNAWAY = 1e9  # ranges: an estimate beyond this is losing its digits
JUMP_NIS = 25.0  # a normalized innovation squared (NIS) that noise does not explain: five sigma
SUSPECT_NIS = 2.0  # twice what is expected
SUSPECT_INNOVATION = 0.1  # of a sensor's range
FAR = 1.0  # ranges from the middle of the sampling box
WINDOW = 20  # a window is full once suspect samples outnumber the others by this many
PROGRESS = 0.2  # the least fall of the mean log(1 + NIS) from one window to the next

_SCALARS = 4


def new_monitor(runs: int, n: int) -> np.ndarray:
    """Returns the divergence monitor's initial state, with a row for each run.

    The count of suspect samples; their mean log(1 + NIS); that of the last window, or zero; the
    samples left in which a restart may confirm a far estimate; then whether each entry of s leapt.
    """
    return np.zeros((runs, _SCALARS + n))


def has_failed(estimator: Estimator, new: Correction) -> np.ndarray:
    """Returns whether the estimate has overflowed, or its prediction was far from a reading."""
    sound = (np.abs(new.s) < RUNAWAY).all(axis=1) & finite(new.p).all(axis=1)
    return ~sound | ((new.innovation > estimator.largest_innovation) & (new.nis > JUMP_NIS))


def is_suspect(
    estimator: Estimator,
    monitor: np.ndarray,
    new: Correction,
    predicted: np.ndarray,
    last_p: np.ndarray,
    outside: np.ndarray,
) -> np.ndarray:
    """Returns whether this sample suggests divergence, and notes in `monitor` what jumped.

    That is so if the innovation is large, or if an entry of s is far outside its range and the
    readings contradict it or do not observe it. A wrong estimate out there can also fit the
    readings, so a parameter that jumped there in one update is suspect until a restart confirms it.
    A periodic state may be any number of periods away, so a state counts as far only while x* is
    `outside` the sampled region.
    """
    confirming, leapt = monitor[:, _SCALARS - 1 : _SCALARS], monitor[:, _SCALARS:]  # views
    far = np.abs(new.s) > FAR
    states = new.s.shape[1] - len(estimator.unknown)
    leaps = (np.abs(new.s - predicted) > FAR) & (confirming == 0)
    leaps[:, :states] = False
    leapt[:] = far & ((leapt > 0) | leaps)
    confirming[confirming > 0] -= 1
    far[:, :states] &= outside[:, None]
    contradicted = new.nis > SUSPECT_NIS
    grown = np.minimum(variances(last_p) + estimator.process / 2, MOST_VARIANCE / 2)
    unconfirmed = contradicted[:, None] | (leapt > 0) | (variances(new.p) >= grown)
    return (contradicted & (new.innovation > SUSPECT_INNOVATION)) | (far & unconfirmed).any(axis=1)


def has_stalled(
    monitor: np.ndarray, suspect: np.ndarray, sound: np.ndarray, nis: np.ndarray
) -> np.ndarray:
    """Counts the sample, and returns whether it ends a window that is no better than the last.

    A filter that is on its way to a state far out is suspect too, but its innovations fall.
    """
    count, mean, last_mean = monitor.T[:3]  # views
    count[suspect] += 1
    count[sound & (count > 0)] -= 1
    mean[suspect] += (np.log1p(nis[suspect]) - mean[suspect]) / count[suspect]
    last_mean[count == 0] = 0
    full = count >= WINDOW
    stalled = full & (last_mean > 0) & (mean > last_mean - PROGRESS)
    count[full] = 1
    last_mean[full] = 1e-9 + mean[full]  # zero stands for no last window
    return stalled


def reset(monitor: np.ndarray, rows: np.ndarray, failed: np.ndarray, nis: np.ndarray) -> None:
    """Resets these rows at a restart. A filter that fitted the readings may then jump back."""
    monitor[rows] = 0
    monitor[rows, _SCALARS - 1] = np.where(failed | (nis > SUSPECT_NIS), 0, WINDOW)[rows]
