"""What `auto` concludes from the rounds so far."""

import pytest

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.judging.verdict import Verdict
from manifold_mpc.training.contest import contest
from manifold_mpc.training.journal import Finding, Round, is_as_good
from manifold_mpc.training.penalties import cost_to_spare

GOAL = Goal(cost_ratio=1.01, worst_cost_ratio=1.06)


def found(mean=1.0, worst=1.0, faults=()):
    verdict = Verdict(
        verdict="fail" if faults else "pass",
        reason="",
        faults=list(faults),
        cost_ratio=mean,
        worst_cost_ratio=worst,
    )
    finding = Finding(verdict=verdict, oversteps=[], bad_share=0, solves=0)
    fit = {"weights": 1, "policies": 1, "train_error": 0, "test_error": 0}
    return Round(actions=[], findings=[finding], **fit)


@pytest.mark.parametrize(
    ("mean", "worst", "spare"),
    [(1, 1, 1), (1, 1.04, 1), (1, 1.05, 0.5), (1.009, 1.01, 0.3), (1, 1.06, 0), (1.5, 1, 0)],
)
def test_cost_to_spare_fades_over_the_last_third_of_the_allowance(mean, worst, spare):
    assert cost_to_spare(found(mean, worst), GOAL) == pytest.approx(spare)


@pytest.mark.parametrize(
    ("large", "small", "kept"),
    [(1.042, 1.045, True), (1.042, 1.048, False), (1.054, 1.056, False)],
)
def test_a_smaller_network_may_be_a_tenth_worse_but_not_near_the_goal(large, small, kept):
    smaller, full = (found(worst=each, faults=["worst"]) for each in (small, large))
    assert is_as_good(smaller, full, GOAL) == kept


def test_a_smaller_network_may_not_add_a_fault():
    assert not is_as_good(found(worst=1.04, faults=["worst"]), found(worst=1.035), GOAL)
    assert not is_as_good(found(faults=["restless"]), found(worst=1.04, faults=["worst"]), GOAL)


@pytest.mark.parametrize(
    ("trained", "anchored", "wary", "winner"),
    [
        (0.5, 0.01, False, "trained, anchored"),  # all its harm was an offset
        (0.01, 0.5, False, "trained"),
        (0.5, 0.5, False, "plain, anchored"),
        (0.03, 0.03, False, "trained, anchored"),
        (0.03, 0.03, True, "plain, anchored"),
    ],
)
def test_training_is_judged_after_anchoring_and_no_network_twice(trained, anchored, wary, winner):
    troubles = {"plain": 0.02, "plain, anchored": 0.02, "trained": trained}
    troubles["trained, anchored"] = anchored
    kept, _, undone = contest("plain", "trained", troubles.pop, "{}, anchored".format, wary)
    assert (kept, undone) == (winner, "plain" in winner)


def test_a_network_without_a_rival_is_not_run():
    assert contest("plain", None, {}.pop, None, False) == ("plain", [], False)
