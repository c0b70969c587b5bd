"""The mean cost ratio of a test set, with an upper confidence bound from a test by betting.

The controller's cost c is known for every run, and the cost ratio r only where the MPC was
simulated. The share of c that is in excess is 1 - 1 / r, and the mean cost ratio is at most G if
the mean of that share, weighted by c, is at most 1 - 1 / G. As long as no r is above the worst
allowed ratio, the share is bounded, however skewed the costs are.

To test a value G, a gambler stakes a part of their capital on each random run's share being below
1 - 1 / G. If the mean cost ratio is G or more, no such bet gains on average. By Ville's inequality
the capital then ever grows 100-fold with a probability of at most 1%, however often it is looked
at. The bound is the smallest G for which it has grown so much.

That bound is for the test set, which is itself a random draw. The error of its mean is added.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.validation.metrics.requirements import Requirement
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, MEAN_COST

# It takes indices of runs, which may repeat. It returns each run's cost above the MPC's, and the
# MPC's cost above the floor. Both are NaN for a run that is set aside.
CompareCosts = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class MeanCost:
    """An estimate of the mean cost ratio, and its upper confidence bound."""

    ratio: float
    bound: float

    def requirement(self, goal: Goal, condition: str = "") -> Requirement:
        """Fails an estimate above the goal, and passes one whose bound is within it."""
        holds: bool | None = None
        if self.ratio > goal.cost_ratio:
            holds = False
        elif self.bound <= goal.cost_ratio:
            holds = True
        return Requirement(
            key="mean",
            threshold=goal.cost_ratio,
            measured=self.ratio,
            holds=holds,
            condition=condition,
        )


def estimate_mean_cost(
    costs: np.ndarray,
    sample: np.ndarray,
    compare: CompareCosts,
    *,
    goal: Goal,
    least: float,
    rng: np.random.Generator | None,
) -> MeanCost:
    """Estimates the mean cost ratio from a uniform `sample`, and from further runs if need be.

    `costs` are the controller's above the floor, and NaN for runs that are known to be set aside.
    `least` is a cost ratio's smallest denominator. While the goal is undecided, `rng` draws further
    runs in proportion to their costs. Without it, none are drawn.
    """
    costs = np.where(np.isfinite(costs), np.maximum(costs, least), 0)
    excess, normalizer = compare(sample)
    if not costs.any() or np.isinf(excess).any():
        return MeanCost(mean_ratio(excess, normalizer, least), np.inf)
    # A uniform draw has a stake in proportion to its cost, which makes up for its probability.
    stakes, weights = costs[sample] / costs.max(), np.ones(len(sample))
    max_runs = len(sample) + _max_draws(goal, len(sample))
    while True:
        ratios = 1 + excess / np.maximum(normalizer, least)
        ratio = mean_ratio(weights * excess, weights * normalizer, least)
        mean = max(float(np.nanmean(weights * normalizer)), least)
        residuals = (excess - (ratio - 1) * normalizer) / mean
        test_set_error = _error(np.sqrt(weights) * residuals, count=int((costs > 0).sum()))
        bound = upper_bound(ratios, stakes, worst=goal.worst_cost_ratio)
        found = MeanCost(ratio, min(bound + test_set_error, max(bound, goal.worst_cost_ratio)))
        decided = (
            max(found.bound, found.ratio) <= goal.cost_ratio
            or (ratios > goal.worst_cost_ratio).any()
            or ratio - _error(weights * residuals, count=len(excess)) > goal.cost_ratio
        )
        if decided or rng is None or len(excess) >= max_runs:
            return found
        count = max(MEAN_COST.batch, (len(excess) - len(sample)) // MEAN_COST.batch_divisor)
        drawn = rng.choice(len(costs), count, p=costs / costs.sum())
        excess, normalizer = np.hstack([(excess, normalizer), compare(drawn)])
        if np.isinf(excess).any():
            return MeanCost(np.inf, np.inf)
        stakes = np.append(stakes, np.ones(count))
        weights = np.append(weights, costs[costs > 0].mean() / costs[drawn])


def mean_ratio(excess_cost: np.ndarray, normalizer: np.ndarray, least: float) -> float:
    """Returns the ratio of the summed costs of the runs that are not NaN."""
    counted = ~np.isnan(normalizer)
    return float(1 + excess_cost[counted].mean() / max(normalizer[counted].mean(), least))


def upper_bound(ratios: np.ndarray, stakes: np.ndarray, *, worst: float) -> float:
    """Returns the upper confidence bound on the mean cost ratio, if no run's is above `worst`.

    Each run's stake, of at most one, times its probability must be in proportion to its cost.
    """
    counted = ~np.isnan(ratios)
    if (ratios > worst).any():
        return np.inf
    lowest = MEAN_COST.lowest_ratio
    inverses, stakes = 1 / np.maximum(ratios[counted], lowest), stakes[counted]
    fractions, shares = np.transpose(MEAN_COST.bets)

    def log_capital_over_needed(mean: float) -> float:
        gains = stakes * (inverses - 1 / mean) / (1 / mean - 1 / worst)  # at least -1
        growth = np.log1p(np.outer(fractions, gains)).sum(axis=1)
        capital = np.logaddexp.reduce(growth + np.log(shares))
        return float(capital + np.log(1 - ACCEPTANCE.confidence))

    highest = worst * (1 - 1e-9)
    if log_capital_over_needed(highest) <= 0:
        return worst
    return float(brentq(log_capital_over_needed, lowest, highest, xtol=1e-9))


def _max_draws(goal: Goal, sample: int) -> int:
    """Returns how many runs may be added. A goal that is hard to show gets more of them."""
    allowed, largest = 1 - 1 / goal.cost_ratio, 1 - 1 / goal.worst_cost_ratio
    for_a_perfect_controller = -np.log(1 - ACCEPTANCE.confidence) * largest / max(allowed, 1e-12)
    hard_goal = min(MEAN_COST.draws_margin * for_a_perfect_controller, MEAN_COST.hard_goal_draws)
    return int(max(MEAN_COST.draws_per_sampled_run * sample, hard_goal))


def _error(residuals: np.ndarray, count: int) -> float:
    """Returns the one-sided confidence margin of the mean of `count` residuals like these."""
    return float(MEAN_COST.standard_errors * np.sqrt(np.nanmean(residuals**2) / count))
