"""Fitting the out-of-distribution test, and measuring its false alarms."""

from dataclasses import replace

import numpy as np

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.model.model import LARGE
from manifold_mpc.numerics import spread
from manifold_mpc.release.tuning import DISTRIBUTION
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.distribution import InDistributionTest
from manifold_mpc.seeds import thin
from manifold_mpc.validation.validator import Validator


def region(
    controller: Controller, data: Dataset, trained_on: Dataset, validator: Validator | None
) -> tuple[InDistributionTest | None, float | None]:
    """Returns the test, if a box will not do, and the share of normal runs that are flagged.

    One set of noisy runs from new initial states sets the thresholds, and another measures the
    false alarms. Without a model, the `test` and `unseen` rows do that.
    """
    interface = data.interface
    if len(interface.variables) < LARGE and not (validator and validator.mpc.model.reachable):
        return None, None
    if validator:
        calibration, held_out = np.array_split(validator.noisy_runs(controller), 2)
    else:
        calibration, held_out = (data.x[data.split == name][:, None] for name in ("test", "unseen"))
    if not len(calibration):
        return None, None
    test = fit(trained_on.x, calibration)
    low, high = interface.region
    flagged = [~(test(run) & ((run >= low) & (run <= high)).all(axis=1)).all() for run in held_out]
    return test, float(np.mean(flagged)) if flagged else None


def fit(x: np.ndarray, runs: np.ndarray) -> InDistributionTest:
    """Fits the test's shape to the rows `x`, and its size so that nearly all `runs` pass it."""
    x = x[thin(len(x), DISTRIBUTION.max_rows)]
    centre, scale = x.mean(axis=0), 1 / spread(x)
    y = (x - centre) * scale
    variances, axes = (each[..., ::-1] for each in np.linalg.eigh(y.T @ y / len(y)))
    too_few = np.cumsum(variances) < DISTRIBUTION.explained_variance * variances.sum()
    count = min(int(too_few.sum()) + 1, DISTRIBUTION.max_directions)
    axes = axes[:, :count].T
    along = 1 / np.sqrt(variances[:count].clip(DISTRIBUTION.min_variance))
    s = y @ axes.T * along
    spots, gaps = [], np.full(len(s), np.inf)
    for _ in range(DISTRIBUTION.centres):  # farthest-point sampling
        spots.append(s[gaps.argmax()])
        gaps = np.minimum(gaps, ((s - spots[-1]) ** 2).sum(axis=1))
    rough = InDistributionTest(centre, scale, axes, along, np.array(spots), np.ones(1))
    worst = np.array([np.max(rough.squared_distances(run), axis=1) for run in runs])
    least = np.array([gaps.max(), 0]) + DISTRIBUTION.min_squared_distance
    usual = np.maximum(np.quantile(worst, DISTRIBUTION.quantile, axis=0), least)
    radius, thickness = np.sqrt(DISTRIBUTION.slack * usual)
    return replace(
        rough, along=along / radius, spots=rough.spots / radius, across=np.array([1 / thickness])
    )
