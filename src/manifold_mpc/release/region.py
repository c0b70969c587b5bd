"""Calibrating the region outside which the status is 1, and measuring its false alarms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.export.c.precision import has_kernel
from manifold_mpc.export.verification.native import as_shipped
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.model.model import LARGE
from manifold_mpc.numerics import spread
from manifold_mpc.release.tuning import DISTRIBUTION, REGION
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.distribution import InDistributionTest
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.seeds import thin
from manifold_mpc.validation.ordinary_runs import OrdinaryRuns, feasible_initial_states
from manifold_mpc.validation.runs.monte_carlo import worth_compiling
from manifold_mpc.validation.validator import Validator

Runs = Sequence[np.ndarray] | np.ndarray  # x* along each run, (steps, n)


@dataclass(frozen=True)
class Region:
    """A controller's region, and the share of held-out runs or data rows that leave it."""

    interface: Interface
    test: InDistributionTest | None = None
    false_alarms: float | None = None


def calibrate(controller: Controller, x: np.ndarray, validator: Validator) -> Region:
    """Widens the region until ordinary runs stay within it. `x` are the training data.

    It takes three sets of runs, with different initial states and noise. The first gives the region
    its shape, the second its size, as in split conformal prediction, and the third only measures.
    """
    interface, model, test_set = controller.parts.interface, validator.mpc.model, validator.test_set
    robust = validator.robust_setup.settings if validator.robust_setup else None
    longest = int(max(validator.steps, *test_set.run_steps, *test_set.settling_steps))
    steps = model.problem.duration or longest
    is_slow = has_kernel(controller.parts.layers) or controller.parts.estimator is not None
    compiles = is_slow and worth_compiling(test_set, steps)
    in_c = as_shipped(controller, x[:1], "double") if compiles else None
    simulate = OrdinaryRuns(controller, model, validator.view, steps, validator.noise, robust, in_c)
    count = max(REGION.min_runs, min(REGION.runs, REGION.max_samples // steps, test_set.drawn))
    box_suffices = len(interface.variables) < LARGE and not model.reachable
    points = feasible_initial_states(model, test_set, count)
    ends = np.cumsum(REGION.shares)[:-1]
    for_shape, for_size, held_out = (
        simulate(part, count=round(share * count), seed=seed, extremes_only=box_suffices)
        for seed, (part, share) in enumerate(
            zip(np.split(points, (ends * len(points)).astype(int)), REGION.shares, strict=True)
        )
    )
    if not (for_shape and for_size):
        return Region(interface)
    box = widened(interface.region, for_shape, for_size, exact=simulate.given)
    interface = replace(interface, calibrated_region=np.clip(box, *interface.clipping_box))
    test = None if box_suffices else enlarged(fit(x, for_shape), for_size)
    return _measured(controller, Region(interface, test), held_out)


def from_data(controller: Controller, data: Dataset, x: np.ndarray) -> Region:
    """Returns the region of a controller without a model. Only a large one gets more than a box."""
    interface = controller.parts.interface
    calibration, held_out = (data.x[data.split == name][:, None] for name in ("test", "unseen"))
    if len(interface.variables) < LARGE or not len(calibration):
        return Region(interface)
    return _measured(controller, Region(interface, fit(x, calibration)), held_out)


def widened(box: np.ndarray, for_shape: Runs, for_size: Runs, exact: np.ndarray) -> np.ndarray:
    """Returns a box around `box` that holds nearly all runs. The `exact` variables get no margin.

    Each side moves out as far as the first runs pass it. Then all sides move by the same share of
    their widths, until the second runs are inside too.
    """
    outwards = np.array([[-1.0], [1.0]])

    def beyond(sides: np.ndarray, runs: Runs) -> np.ndarray:
        extremes = np.array([[run.min(axis=0), run.max(axis=0)] for run in runs])
        return np.maximum(outwards * (extremes - sides), 0)

    box = box + outwards * REGION.margin * _nearly_largest(beyond(box, for_shape))
    width = box[1] - box[0]
    width[exact] = 0
    shares = beyond(box, for_size) / np.where(width > 0, width, np.inf)
    share = REGION.margin * _nearly_largest(shares.max(axis=(1, 2))) + REGION.min_widening
    return box + outwards * share * width


def enlarged(test: InDistributionTest, runs: Runs) -> InDistributionTest:
    """Returns the test with its thresholds raised, if need be, so that nearly all runs pass it."""
    worst = np.array([np.add(*test.squared_distances(run)).max() for run in runs])
    factor = np.sqrt(max(1, REGION.margin * _nearly_largest(worst)))
    return replace(
        test, along=test.along / factor, spots=test.spots / factor, across=test.across / factor
    )


def _nearly_largest(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, REGION.quantile, axis=0, method="higher")


def _measured(controller: Controller, region: Region, runs: Runs) -> Region:
    parts = replace(controller.parts, interface=region.interface, in_distribution_test=region.test)
    flagged = [(parts.outside_variables(run) >= 0).any() for run in runs]
    return replace(region, false_alarms=float(np.mean(flagged)) if flagged else None)


def fit(x: np.ndarray, runs: Runs) -> InDistributionTest:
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
