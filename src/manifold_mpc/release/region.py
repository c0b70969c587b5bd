"""Fitting the test for a state far from the training data, and measuring its false alarms."""

from dataclasses import replace

import numpy as np

from manifold_mpc.features.dataset import Dataset
from manifold_mpc.model.model import LARGE
from manifold_mpc.numerics import spread
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.distribution import InDistributionTest
from manifold_mpc.seeds import thin
from manifold_mpc.validation.validator import Validator

_DIRECTIONS, _SPOTS = 10, 48
_KEPT = 0.999  # of the variance, by the directions
_QUANTILE, _ROOM = 0.995, 1.5  # each squared distance may be so many times this quantile of it


def region(
    controller: Controller, data: Dataset, trained_on: Dataset, validator: Validator | None
) -> tuple[InDistributionTest | None, float | None]:
    """The test, if a box will not do, and the share of proper runs that it or the box flags.

    One set of noisy runs from fresh starts sets the thresholds, and another measures them. Without
    a model, `test` and `unseen` rows do that.
    """
    interface = data.interface
    if len(interface.variables) < LARGE and not (validator and validator.mpc.model.reachable):
        return None, None
    if validator:
        setting, trying = np.array_split(validator.noisy_runs(controller), 2)
    else:
        setting, trying = (data.x[data.split == name][:, None] for name in ("test", "unseen"))
    if not len(setting):
        return None, None
    near, (low, high) = fit(trained_on.x, setting), interface.region
    flagged = [~(near(run) & ((run >= low) & (run <= high)).all(axis=1)).all() for run in trying]
    return near, float(np.mean(flagged)) if flagged else None


def fit(x: np.ndarray, runs: np.ndarray) -> InDistributionTest:
    """Its shape is that of the rows `x`. Nearly all of the (runs, steps, n) stay within it."""
    x = x[thin(len(x), 20_000)]
    centre, scale = x.mean(axis=0), 1 / spread(x)
    y = (x - centre) * scale
    variances, axes = (each[..., ::-1] for each in np.linalg.eigh(y.T @ y / len(y)))
    count = min(int((np.cumsum(variances) < _KEPT * variances.sum()).sum()) + 1, _DIRECTIONS)
    axes, along = axes[:, :count].T, 1 / np.sqrt(variances[:count].clip(1e-12))
    s = y @ axes.T * along
    spots, gaps = [], np.full(len(s), np.inf)
    for _ in range(_SPOTS):  # each as far as can be from those before
        spots.append(s[gaps.argmax()])
        gaps = np.minimum(gaps, ((s - spots[-1]) ** 2).sum(axis=1))
    rough = InDistributionTest(centre, scale, axes, along, np.array(spots), np.ones(1))
    worst = np.array([np.max(rough.squared_distances(run), axis=1) for run in runs])
    least = gaps.max() + 1e-6, 1e-6
    radius, thickness = np.sqrt(_ROOM * np.maximum(np.quantile(worst, _QUANTILE, axis=0), least))
    return replace(
        rough, along=along / radius, spots=rough.spots / radius, across=np.array([1 / thickness])
    )
