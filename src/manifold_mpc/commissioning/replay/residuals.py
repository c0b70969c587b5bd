"""Whether the estimator's residuals are as small as its model and its sensors' noise predict."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manifold_mpc.commissioning.logs import Log
from manifold_mpc.commissioning.replay.inputs import InputComparison
from manifold_mpc.commissioning.replay.tuning import RESIDUALS
from manifold_mpc.runtime.estimation.estimator import Estimator


@dataclass(frozen=True)
class SensorFit:
    """One sensor's residuals, in standard deviations, at the samples that have a valid reading."""

    name: str
    samples: np.ndarray
    residuals: np.ndarray
    rms: np.ndarray
    """Over the window that ends at each reading. NaN until the first window is full."""
    mean: np.ndarray
    stuck: np.ndarray
    """The samples at which the loop found the sensor stuck."""

    @property
    def misfits(self) -> np.ndarray:
        """The indices of the readings that end a window whose residuals are too large."""
        too_large = (self.rms > RESIDUALS.largest_rms) | (abs(self.mean) > RESIDUALS.largest_mean)
        return np.flatnonzero(too_large)

    @property
    def is_tested(self) -> bool:
        return bool(np.isfinite(self.rms).any())


def sensor_fits(
    estimator: Estimator, log: Log, replayed: InputComparison, inputs: list[str]
) -> list[SensorFit]:
    """Returns the residuals of each sensor along a log, whose control inputs are `inputs`."""
    signals, run, fits = replayed.signals, replayed.run, []
    valid = np.isfinite(estimator.without_fault_codes(log.matrix(estimator.sensors)))
    valid &= np.isfinite(run.residuals)
    guessed = np.isnan(log.matrix(inputs)).any(axis=1)
    counts = pd.DataFrame(valid).groupby(np.cumsum(signals.starts | guessed)).cumsum().to_numpy()
    for i, name in enumerate(estimator.sensors):
        samples = np.flatnonzero(valid[:, i] & (counts[:, i] > RESIDUALS.first_readings))
        # The rounding of a reading adds to its noise.
        deviation = np.sqrt(1 + signals.y_error[samples, i] ** 2 / 3 / estimator.noise[i])
        residuals = run.residuals[samples, i] / deviation
        clipped = pd.Series(np.clip(residuals, -RESIDUALS.clip, RESIDUALS.clip))
        window = int(np.clip(len(samples), RESIDUALS.first_readings, RESIDUALS.window))
        fits.append(
            SensorFit(
                name,
                samples,
                residuals,
                rms=np.sqrt(abs((clipped**2).rolling(window).mean().to_numpy())),
                mean=clipped.rolling(window).mean().to_numpy(),
                stuck=np.flatnonzero(run.stuck[:, i] & log.logged),
            )
        )
    return fits
