"""The likelihood of the readings, as a function of the constants and of the noise variances.

A vector of `parameters` holds the constants, the variances of the process noise, and those of the
measurement noise. With the prediction errors e and their variances S, the cost is the negative
log-likelihood, the sum of (e^2 / S + log S) / 2.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from manifold_mpc.commissioning.identification.estimation.kalman import (
    Innovations,
    KalmanFilter,
    Prior,
)
from manifold_mpc.commissioning.identification.estimation.sampled_model import Scheme

_CONSTANT_STEP = 1e-6  # of a finite difference, relative to the constant
_VARIANCE_STEP = 1e-4


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of the cost, by each constant and by the logarithm of each variance."""

    scores: np.ndarray
    """(readings, parameters): the gradient of each reading's term."""
    information: np.ndarray
    """Fisher's information matrix, which is the expected Hessian."""


@dataclass(frozen=True)
class Likelihood:
    """The likelihood for one choice of readings, integration scheme and initial states."""

    kalman: KalmanFilter
    scheme: Scheme
    prior: Prior
    used: np.ndarray
    """(samples, sensors): the readings that the filter takes."""
    noise_of: np.ndarray
    """For each state and sensor, the parameter that gives its variance."""
    noise_scale: np.ndarray
    """The factor on that parameter."""
    held_out: np.ndarray | None = None
    """The samples whose readings do not count."""

    @property
    def guess(self) -> np.ndarray:
        """The constants as the config has them."""
        return self.kalman.model.equations.guess

    @cached_property
    def counted(self) -> np.ndarray:
        """The readings whose errors count. The first of a piece only fix its initial state."""
        counted = self.used.copy()
        for piece in self.kalman.samples.pieces:
            own = counted[piece.start : piece.stop]
            first = math.ceil(self.kalman.model.n_own / max(own.any(axis=0).sum(), 1))
            own &= np.cumsum(own, axis=0) > first
        return counted if self.held_out is None else counted & ~self.held_out[:, None]

    def variances(self, parameters: np.ndarray) -> np.ndarray:
        """Returns the noise variance of each state and each sensor."""
        return parameters[..., self.noise_of] * self.noise_scale

    def innovations(
        self, parameters: np.ndarray, gates: np.ndarray | None = None, **options: Any
    ) -> Innovations:
        """Runs the filter for one vector of parameters, or for each row of a matrix."""
        parameters = np.atleast_2d(parameters)
        return self.kalman.run(
            self.scheme,
            self.prior,
            constants=parameters[:, : len(self.guess)],
            variances=self.variances(parameters),
            gates=np.where(self.used, np.inf if gates is None else gates, 0.0),
            **options,
        )

    def costs(self, parameters: np.ndarray, *, rescaled: bool = False) -> np.ndarray:
        """Returns the cost of each row of parameters, or infinity where the filter fails.

        With `rescaled`, each row's variances are taken times the factor that suits it best.
        """
        errors, variances = self._counted_terms(parameters)
        squares = np.mean(errors**2 / variances, axis=0)
        costs = (np.log(squares) if rescaled else squares) + np.log(variances).mean(axis=0)
        allowed = self.kalman.model.allows(parameters[:, : len(self.guess)])
        return np.where(np.isfinite(costs) & allowed, len(errors) * costs / 2, np.inf)

    def derivatives(self, parameters: np.ndarray, *, central: bool = False) -> Derivatives:
        """Returns the derivatives by finite differences. Those that are undefined are zero."""
        count = len(self.guess)
        sizes = np.maximum(np.abs(parameters[:count]), 0.01 * magnitudes(self.guess))
        steps = np.append(_CONSTANT_STEP * sizes, np.full(len(parameters) - count, _VARIANCE_STEP))
        changes = np.diag(steps * np.append(np.ones(count), parameters[count:]))
        below = [parameters - changes] if central else []
        errors, variances = self._counted_terms(
            np.vstack([parameters, parameters + changes, *below])
        )

        def slopes(values: np.ndarray) -> np.ndarray:
            found = (values[:, 1 : len(steps) + 1] - values[:, :1]) / steps
            if central:
                backward = (values[:, :1] - values[:, len(steps) + 1 :]) / steps
                found = np.where(np.isfinite(backward), (found + backward) / 2, found)
            return np.where(np.isfinite(found).all(axis=0), found, 0.0)

        deviations = np.sqrt(variances[:, :1])
        of_error, of_variance = slopes(errors) / deviations, slopes(np.log(variances))
        normalized = errors[:, :1] / deviations
        return Derivatives(
            scores=normalized * of_error + (1 - normalized**2) * of_variance / 2,
            information=of_error.T @ of_error + of_variance.T @ of_variance / 2,
        )

    def _counted_terms(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the errors and their variances, as (readings, runs)."""
        found, (rows, sensors) = self.innovations(parameters), np.nonzero(self.counted)
        return found.errors[rows, :, sensors], found.variances[rows, :, sensors]


def magnitudes(guess: np.ndarray) -> np.ndarray:
    """Returns the size of each constant's first guess, or 1 where that is zero."""
    return np.where(guess == 0, 1.0, np.abs(guess))
