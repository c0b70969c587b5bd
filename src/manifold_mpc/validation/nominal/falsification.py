"""Spending the MPC's runs where they are most likely to show that a controller misses the goal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manifold_mpc.runtime.layers import squared_distances
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison, compare, mean_ratio
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary, extend_rollouts, monte_carlo

_MOST_SUSPECTS = 1000  # runs of the MPC, to clear runs that break a limit or do not settle
_MOST_BATCHES = 15  # of runs that only look costly
_MOST_SAMPLES = 4  # times the first random sample, while the mean is in doubt
Z = 2.326  # standard errors of a one-sided bound at 99%


@dataclass(frozen=True)
class Evidence:
    rollouts: RolloutSummary
    comparison: Comparison
    in_sample: np.ndarray
    """Which rows of `found` are the first random sample."""
    cost_ratio: float
    cost_error: float
    unchecked: np.ndarray
    """Starts whose runs look bad, and that the MPC did not run from."""
    simulated: list[int]
    constraints_kept: np.ndarray
    """Of every start. A run that looks bad and was not put to the MPC counts as outside."""


def falsify(loop: NominalLoop, baseline: MPCBaseline, required: Sequence[int] = ()) -> Evidence:
    """It stops soon after the first start that breaks the goal, as the verdict is then certain.

    The `required` starts are compared with the MPC however they look.
    """
    test_set, goal, least = baseline.test_set, baseline.goal, baseline.cost_scale.min_normalizer
    sample, tried = baseline.sample.tolist(), [*baseline.sample.tolist(), *required]
    settles = any(baseline[start].settled for start in baseline.usable.tolist())
    own = monte_carlo(loop, test_set.points, baseline.steps)
    if not _plainly_fails(baseline, own, sample):
        own = extend_rollouts(loop, own, baseline.steps)
    overstep, orders = _unexcused(baseline, own), rankings(baseline, own)
    suspects = _suspects(baseline, own, overstep, settles)

    def examine(*queues: tuple[np.ndarray, int]) -> Comparison:
        for queue, count in queues:
            tried.extend(queue[~np.isin(queue, tried)][:count].tolist())
        return compare(baseline, own, tried)

    found = examine((suspects, 3), (orders[0], 2))
    while not found.failed.any() and 0 < np.isin(suspects, tried).sum() < min(
        len(suspects), _MOST_SUSPECTS
    ):
        found = examine((suspects, 1 + len(tried) // 20))
    for batch in range(_MOST_BATCHES):
        if found.failed.any():
            break
        before, worst = len(found.indices), test_set.points[found.indices[found.ratio.argmax()]]
        around = np.abs((test_set.points - worst) / np.ptp(loop.model.box, axis=0)).sum(axis=1)
        found = examine(*zip([*orders, np.argsort(around)], (3, 3, 2, 2), strict=True))
        if batch and not (found.ratio[before:] > (1 + goal.worst_cost_ratio) / 2).any():
            break

    def mean() -> tuple[float, float]:
        rows = np.isin(found.indices, sample)
        return mean_ratio(found.excess_cost[rows], found.normalizer[rows], least)

    ratio, error = mean()
    spare = np.flatnonzero(test_set.uniform & ~test_set.sampled)[
        : (_MOST_SAMPLES - 1) * len(sample)
    ]
    for more in np.array_split(spare, _MOST_SAMPLES - 1):
        if found.failed.any() or not abs(ratio - goal.cost_ratio) < Z * error:
            break
        sample, found = [*sample, *more.tolist()], examine((more, len(more)))
        ratio, error = mean()
    random = np.isin(found.indices, baseline.sample)
    within = (overstep <= baseline.tolerance) & np.isfinite(own.cost)
    within[found.indices] = (found.max_violation <= baseline.tolerance) & np.isfinite(found.ratio)
    return Evidence(
        own, found, random, ratio, error, suspects[~np.isin(suspects, tried)], tried, within
    )


def _plainly_fails(baseline: MPCBaseline, own: RolloutSummary, sample: list[int]) -> bool:
    """Whatever longer runs would show."""
    found = compare(baseline, own, sample)
    during = found.violations[:, ~baseline.evaluator.at_end]
    return bool(
        (during > baseline.tolerance).any() or (found.ratio > baseline.goal.worst_cost_ratio).any()
    )


def _unexcused(baseline: MPCBaseline, own: RolloutSummary) -> np.ndarray:
    """Each run's overstep, without the limits that the MPC is known to break from its start too.

    Those are a limit on the last step that the MPC never ends within, and a soft one that its plan
    breaks, provided that in the sample such a plan was always carried out.
    """
    evaluator, allowed, usable = baseline.evaluator, baseline.tolerance, baseline.usable
    broken = np.array([baseline[start].violations for start in usable.tolist()]) > allowed
    planned = baseline.test_set.planned_violations / evaluator.sizes > 2 * allowed
    reliable = planned[usable].any(axis=0) & (broken | ~planned[usable]).all(axis=0)
    excused = (evaluator.at_end & broken.all(axis=0)) | (planned & reliable)
    return np.where(excused, 0, own.violations).max(axis=1, initial=0)


def _suspects(
    baseline: MPCBaseline, own: RolloutSummary, overstep: np.ndarray, settles: bool
) -> np.ndarray:
    """Starts whose runs break a limit, diverge or do not settle, the likeliest failures first."""
    test_set, not_converging = baseline.test_set, settles & (own.motion >= steady_state.SETTLED)
    diverged = np.isinf(own.cost) | np.isnan(own.motion)
    bad = np.flatnonzero((overstep > baseline.tolerance) | diverged | not_converging)
    # The largest oversteps give the figure, and the cheapest starts are the ones the MPC can hold.
    by_size, by_ease = bad[np.argsort(-overstep[bad])], bad[np.argsort(test_set.optimal_cost[bad])]
    return np.array(list(dict.fromkeys(np.column_stack([by_size, by_ease]).ravel().tolist())), int)


def rankings(baseline: MPCBaseline, own: RolloutSummary) -> list[np.ndarray]:
    """Three orders of the starts, each with the likeliest to cost too much first.

    They go by the first N steps against the optimal cost; by the whole run against what the MPC
    paid for such an optimal cost at the sample's nearest starts; and by the smallest costs, where a
    slight offset weighs most.
    """
    test_set, cost_scale, usable = baseline.test_set, baseline.cost_scale, baseline.usable
    lowest = cost_scale.lowest(baseline.p)
    floor = lowest @ [baseline.steps, 1]
    value = np.maximum(
        test_set.optimal_cost - lowest @ [baseline.model.horizon, 1], cost_scale.min_normalizer
    )
    paid = np.array([baseline[start].cost for start in usable.tolist()]) - floor[usable]
    scaled = test_set.points / np.ptp(baseline.model.box, axis=0)
    nearest = np.argsort(squared_distances(scaled, scaled[usable]), axis=1)[:, :5]
    expected = value * np.median(
        (np.maximum(paid, cost_scale.min_normalizer) / value[usable])[nearest], axis=1
    )
    scores = (
        (own.horizon_cost - test_set.optimal_cost) / value,
        (own.cost - floor) / expected,
        -value,
    )
    # Diverged runs are suspects already, and would crowd out all others here.
    return [
        np.argsort(-np.where(np.isinf(own.cost), -np.inf, each), kind="stable") for each in scores
    ]
