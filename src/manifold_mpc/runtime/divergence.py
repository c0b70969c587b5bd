"""Telling when the Kalman filter has diverged, and so must restart.

export/loop.divergence.j2 is the same algorithm in C.
"""

import numpy as np

from manifold_mpc.runtime.domain import finite
from manifold_mpc.runtime.estimator import Estimator
from manifold_mpc.runtime.kalman import MOST_VARIANCE, Correction, variances

RUNAWAY = 1e9  # ranges: an estimate beyond this is losing its digits
JUMP_NIS = 25.0  # a normalized innovation squared (NIS) that noise does not explain: five sigma
SUSPECT_NIS = 2.0  # twice what is expected
SUSPECT_INNOVATION = 0.1  # of a sensor's range
FAR = 1.0  # ranges from the middle of the sampling box
WINDOW = 20  # it is full at so many more suspect samples than sound ones
PROGRESS = 0.2  # the least fall of the mean log(1 + NIS) from one window to the next

_SCALARS = 4


def new_monitor(runs: int, n: int) -> np.ndarray:
    """What is remembered of each run, as a row.

    The count of suspect samples; their mean log(1 + NIS); that of the last window, or zero; the
    samples left in which a restart may confirm a far estimate; then whether each entry of s leapt.
    """
    return np.zeros((runs, _SCALARS + n))


def has_failed(estimator: Estimator, new: Correction) -> np.ndarray:
    """Whether the estimate has overflowed, or its prediction was nowhere near a reading."""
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
    """Whether this sample points to divergence. Notes in `monitor` which entries of s leapt.

    Either the readings contradict the estimate, by much or where it is far out, or they say nothing
    of an entry that is far out. There a wrong estimate can also fit the readings, so an unknown
    parameter that got there in one leap is suspect until a restart confirms it. A periodic state
    may be any number of turns out, so a state counts as far only while x* is `outside` the region.
    """
    confirming, leapt = monitor[:, _SCALARS - 1 : _SCALARS], monitor[:, _SCALARS:]  # views
    far, states = np.abs(new.s) > FAR, new.s.shape[1] - len(estimator.unknown)
    leaps = (np.abs(new.s - predicted) > FAR) & (confirming == 0)
    leaps[:, :states] = False
    leapt[:] = far & ((leapt > 0) | leaps)
    confirming[confirming > 0] -= 1
    far[:, :states] &= outside[:, None]
    contradicted = new.nis > SUSPECT_NIS
    grown = np.minimum(variances(last_p) + estimator.process / 2, MOST_VARIANCE / 2)
    doubted = contradicted[:, None] | (leapt > 0) | (variances(new.p) >= grown)
    return (contradicted & (new.innovation > SUSPECT_INNOVATION)) | (far & doubted).any(axis=1)


def has_stalled(
    monitor: np.ndarray, suspect: np.ndarray, sound: np.ndarray, nis: np.ndarray
) -> np.ndarray:
    """Counts the sample in `monitor`. Whether a window is full that is no better than the last.

    A filter that is on its way to a state far out is suspect too, but its innovations fall.
    """
    count, mean, last_mean = monitor.T[:3]  # views
    count[suspect] += 1
    count[sound & (count > 0)] -= 1
    mean[suspect] += (np.log1p(nis[suspect]) - mean[suspect]) / count[suspect]
    last_mean[count == 0] = 0
    full = count >= WINDOW
    stalled = full & (last_mean > 0) & (mean > last_mean - PROGRESS)
    count[full], last_mean[full] = 1, 1e-9 + mean[full]  # zero stands for no last window
    return stalled


def reset(monitor: np.ndarray, rows: np.ndarray, failed: np.ndarray, nis: np.ndarray) -> None:
    """At a restart of these rows. If the filter fitted the readings, it may leap back there."""
    monitor[rows] = 0
    monitor[rows, _SCALARS - 1] = np.where(failed | (nis > SUSPECT_NIS), 0, WINDOW)[rows]
