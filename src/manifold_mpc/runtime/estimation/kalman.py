"""An extended Kalman filter on a batch of runs. It is the ordinary one where the model is linear.

An extended filter converges only from near the truth. This one therefore keeps its estimate in the
model's domain, and restarts from the present readings once it has diverged.
export/c/loop.filter.j2 is the same filter in C, where the covariance is in UD form.
"""

from typing import NamedTuple

import numpy as np

from manifold_mpc.runtime.estimation.domain import finite, into_domain, linearize
from manifold_mpc.runtime.estimation.estimator import Estimator

MOST_VARIANCE = 100.0  # or an unstable plant would overflow it during a long outage
FIRST_PASSES = 5  # of linearizing the sensors, as the first guess may be far off
DAMPED_PASSES = 20  # that come before those at a restart, so that none overshoots
DAMPED_STEP = 0.25  # of a state's range: the most that a damped pass moves it


class Correction(NamedTuple):
    """The result of a measurement update: the estimate s, its covariance p, and their fit."""

    s: np.ndarray
    p: np.ndarray
    residuals: np.ndarray
    """The part of each measurement that s does not explain."""
    innovation: np.ndarray
    """The largest difference of a reading from its prediction, in the sensor's range."""
    nis: np.ndarray
    """The normalized innovation squared, averaged over the sensors that gave a reading."""


def prior(count: int, estimator: Estimator | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns the estimate and its covariance before any reading, for `count` runs."""
    covariance = estimator.first_covariance if estimator else np.empty((0, 0))
    return np.zeros((count, len(covariance))), np.tile(covariance, (count, 1, 1))


def predict(
    estimator: Estimator, s: np.ndarray, p: np.ndarray, known: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Performs the time update: returns the estimate and its covariance one sample later.

    The estimate stays if no state makes the model finite, as for the root of a negative input.
    """
    n = s.shape[1]
    given = np.hstack([known, u])
    for _ in range(estimator.substeps):
        about, after, jacobian = linearize(estimator.predict, n, s, given)
        p = _widened(p, about - s)
        defined = finite(after)
        s = np.where(defined[:, None], after, s)
        jacobian = np.where(defined[:, None, None], jacobian, np.eye(n))
        p = jacobian @ p @ jacobian.swapaxes(1, 2)
    negative = variances(p) < 0  # by rounding
    p = np.where(negative[:, :, None] | negative[:, None], 0, p)
    p = (p + p.swapaxes(1, 2)) / 2 + np.diag(estimator.process)
    shrink = np.sqrt(MOST_VARIANCE / np.maximum(variances(p), MOST_VARIANCE))
    return s, p * shrink[:, :, None] * shrink[:, None]


def innovations(
    estimator: Estimator, s: np.ndarray, p: np.ndarray, known: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the difference of each reading from its prediction, and the variance of that."""
    about, expected, jacobian = linearize(estimator.sense, y.shape[1], s, known)
    errors = estimator.wrapped(y - expected) - np.einsum("kij,kj->ki", jacobian, s - about)
    return errors, (jacobian @ p * jacobian).sum(axis=2) + estimator.noise


def correct(
    estimator: Estimator,
    s: np.ndarray,
    p: np.ndarray,
    known: np.ndarray,
    y: np.ndarray,
    passes: int,
) -> Correction:
    """Performs the measurement update, and linearizes the sensors anew in each pass.

    The sensors are taken one by one, so no matrix is inverted and a missing one is skipped.
    """
    before = (s, p)
    for remaining in range(passes, 0, -1):
        about, expected, jacobian = linearize(estimator.sense, y.shape[1], s, known)
        s, p = before
        errors = estimator.wrapped(y - expected)
        nis = np.zeros(len(y))
        usable = finite(errors[:, :, None])
        jacobian = np.where(usable[:, :, None], jacobian, 0)
        errors = np.where(usable, errors, 0)
        for i, noise in enumerate(estimator.noise):
            h = jacobian[:, i]
            ph = np.einsum("kij,kj->ki", p, h)
            variance = (h * ph).sum(axis=1, keepdims=True) + noise
            innovation = errors[:, i] - (h * (s - about)).sum(axis=1)
            s = s + ph * innovation[:, None] / variance
            p = p - ph[:, :, None] * ph[:, None] / variance[:, :, None]
            nis += innovation**2 / np.abs(variance[:, 0])
        if remaining > FIRST_PASSES:
            s = about + np.clip(s - about, -DAMPED_STEP, DAMPED_STEP)
    return Correction(
        s,
        p,
        residuals=errors - np.einsum("kij,kj->ki", jacobian, s - about),
        innovation=(np.abs(errors) / estimator.sensor_ranges).max(axis=1),
        nis=nis / np.maximum(usable.sum(axis=1), 1),
    )


def restart(
    estimator: Estimator, new: Correction, rows: np.ndarray, known: np.ndarray, y: np.ndarray
) -> None:
    """Replaces these rows of `new` with an estimate from the present readings alone."""
    s, p = prior(len(rows), estimator)
    fresh = correct(estimator, s, p, known[rows], y[rows], passes=DAMPED_PASSES + FIRST_PASSES)
    usable = finite(fresh.s) & finite(fresh.p).all(axis=1)
    new.s[rows] = np.where(usable[:, None], fresh.s, s)
    new.p[rows] = np.where(usable[:, None, None], fresh.p, p)
    new.residuals[rows] = 0


def confine(
    estimator: Estimator, s: np.ndarray, p: np.ndarray, known: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Moves the estimate to where the model, the sensors and x* are finite."""
    inside = s
    for tape, count, given in (
        (estimator.predict, s.shape[1], np.hstack([known, u])),
        (estimator.sense, len(estimator.sensors), known),
        (estimator.show, len(estimator.show.weights), known),
    ):
        if len(tape.operations):
            inside, _ = into_domain(tape, count, inside, given)
    return inside, _widened(p, inside - s)


def variances(p: np.ndarray) -> np.ndarray:
    """Returns the diagonal of each covariance matrix."""
    return np.einsum("kii->ki", p)


def _widened(p: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Adds the square of a forced shift of the estimate to its variance."""
    return p + shift[:, :, None] ** 2 * np.eye(shift.shape[1]) if shift.any() else p
