"""Estimating the state at the beginning of each piece of the logs, for given constants."""

from dataclasses import replace

import numpy as np

from manifold_mpc.commissioning.identification.estimation.kalman import Prior
from manifold_mpc.commissioning.identification.estimation.likelihood import Likelihood

_WINDOWS = (8, 40, 200)  # samples. Each gives the start for the next, whose cost is less convex.
_ITERATIONS = 5
_NARROWING = 0.01  # of the prior, so that the filter linearizes along the state that is tried
_STEP = 1e-6  # of a finite difference, in standard deviations of the prior


def with_initial_states(likelihood: Likelihood, parameters: np.ndarray) -> Likelihood:
    """Returns the likelihood with the prior of each initial state centred on its estimate.

    The estimate minimizes the first prediction errors, by damped Gauss-Newton steps. It stays in
    the middle of the state's range in any direction that the readings do not reveal.
    """
    n, prior = likelihood.kalman.model.n_own, likelihood.prior
    best = prior.mean.copy()
    for window in _WINDOWS:
        costs, steps = np.full(len(best), np.inf), np.zeros(best.shape)
        for _ in range(_ITERATIONS):
            trial = best + steps
            steps /= 4
            for i, (errors, slopes) in enumerate(
                _linearized(likelihood, parameters, trial, window)
            ):
                if (cost := errors @ errors) < costs[i] and np.isfinite(slopes).all():
                    best[i], costs[i] = trial[i], cost
                    steps[i, :n] = -prior.deviation[:n] * np.linalg.lstsq(slopes, errors)[0]
            if (np.abs(steps) <= 1e-3 * prior.deviation).all() and window < _WINDOWS[-1]:
                break
    return replace(likelihood, prior=Prior(best, prior.deviation))


def _linearized(
    likelihood: Likelihood, parameters: np.ndarray, means: np.ndarray, window: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns each piece's normalized errors, and their Jacobian by its scaled initial state."""
    kalman, deviation = likelihood.kalman, likelihood.prior.deviation
    n = kalman.model.n_own
    changed = means[:, None] + _STEP * deviation * np.eye(n + 1, len(deviation), k=-1)
    narrow = replace(
        likelihood, prior=Prior(changed, np.append(_NARROWING * deviation[:n], deviation[n:]))
    )
    found = narrow.innovations(np.tile(parameters, (n + 1, 1)), length=window)
    distances = (means[:, :n] - kalman.box.mean(axis=0)[:n]) / deviation[:n]
    results = []
    for piece, distance in zip(kalman.samples.pieces, distances, strict=True):
        rows, sensors = np.nonzero(likelihood.used[piece[:window]])
        rows += piece.start
        errors = found.errors[rows, :, sensors] / np.sqrt(found.variances[rows, :1, sensors])
        slopes = (errors[:, 1:] - errors[:, :1]) / _STEP
        results.append((np.append(errors[:, 0], distance), np.vstack([slopes, np.eye(n)])))
    return results
