"""The bound on the mean cost ratio, in simulations whose true ratio is known."""

import numpy as np
import pytest
from helpers import SCALAR
from scipy.stats import norm
from verdicts import validate, validator_of

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.validation.metrics.mean_cost import estimate_mean_cost, upper_bound

GOAL, STATES, SAMPLE = Goal(), 2000, 100


def gaussian(rng, mean_ratio):
    mpc_cost = rng.normal(10, 1, STATES)
    return mpc_cost, mpc_cost * rng.normal(mean_ratio - 1, 0.01, STATES)


def log_normal(rng, mean_ratio, sigma=1.5):
    """All excess lies in the dearest 4%, which hold the share Phi(sigma - z_0.96) of the cost."""
    z, threshold = rng.normal(size=STATES), norm.ppf(0.96)
    mpc_cost = np.exp(sigma * z)
    excess_share = (mean_ratio - 1) / norm.cdf(sigma - threshold)
    return mpc_cost, np.where(z > threshold, excess_share * mpc_cost, 0)


def decide(rng, mpc_cost, excess, goal=GOAL):
    """Returns whether the requirement holds, and how many runs of the MPC that took."""
    simulated = set()

    def compare(indices):
        simulated.update(indices.tolist())
        return excess[indices], mpc_cost[indices]

    found = estimate_mean_cost(
        mpc_cost + excess, np.arange(SAMPLE), compare, goal=goal, least=1e-3, rng=rng
    )
    return found.requirement(goal).holds, len(simulated)


@pytest.mark.slow
@pytest.mark.parametrize("population", [gaussian, log_normal])
def test_a_controller_just_over_the_goal_passes_at_most_once_in_a_hundred(population):
    rng = np.random.default_rng(0)
    results = [decide(rng, *population(rng, 1.0101))[0] for _ in range(300)]
    assert results.count(True) <= 3


@pytest.mark.parametrize("population", [gaussian, log_normal])
def test_a_controller_well_within_the_goal_passes_with_few_more_runs(population):
    rng = np.random.default_rng(0)
    results, runs = zip(*[decide(rng, *population(rng, 1.002)) for _ in range(20)], strict=True)
    assert all(results)
    assert np.mean(runs) < 1.3 * SAMPLE


def test_the_bound_of_a_perfect_controller_is_just_above_that_of_clopper_and_pearson():
    """After 100 runs without excess, 4.5% of the cost may yet lie in runs with a ratio of 1.05."""
    unseen = 1 - 0.01 ** (1 / 100)
    least = 1 / (1 - unseen + unseen / 1.05)
    assert least < upper_bound(np.ones(100), np.ones(100), worst=1.05) < 1 + 1.2 * (least - 1)


def test_a_loose_goal_for_single_runs_takes_more_runs_but_still_passes():
    rng, costs = np.random.default_rng(0), np.ones(STATES)
    holds, runs = decide(rng, costs, 0 * costs, Goal(worst_cost_ratio=1e6))
    assert holds
    assert runs > 400


def test_runs_that_are_set_aside_are_no_evidence():
    assert upper_bound(np.full(100, np.nan), np.ones(100), worst=1.05) == 1.05


def test_a_verdict_finds_excess_cost_that_its_uniform_sample_misses():
    """The cost is x^2 / (p + 0.002), so the initial states with p < 0.01 hold 29% of it.

    There the gain 0.43 costs 1.053 times the MPC's, which gives a mean ratio of about 1.015.
    """
    cost = {"stage": "(x^2 + u^2) / (p + 0.002)", "terminal": "x^2 / (p + 0.002)"}
    settings = SCALAR | {"parameters": {"p": {"sample": [0, 1]}}, "cost": cost}
    validator = validator_of(settings, sample=30, steps=20, worst_cost_ratio=1.1)
    assert validator.test_set.points[:30, 1].min() > 0.01
    verdict = validate(validator, lambda x: -np.where(x[:, 1:] < 0.01, 0.43, 0.5) * x[:, :1])
    assert (verdict.verdict, verdict.faults) == ("fail", ["mean"])
