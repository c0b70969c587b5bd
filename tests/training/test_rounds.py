"""What `auto` concludes from the rounds so far."""

import pytest

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.files import write_arrays
from manifold_mpc.training.auto.penalties import cost_to_spare
from manifold_mpc.training.auto.records import (
    Finding,
    Round,
    counterexamples_of,
    is_as_good,
    next_task,
    read_rounds,
)
from manifold_mpc.training.auto.rollback import contest
from manifold_mpc.validation.metrics.verdict import Verdict

GOAL = Goal(cost_ratio=1.01, worst_cost_ratio=1.06)


def found(mean=1.0, worst=1.0, faults=()):
    verdict = Verdict(
        verdict="fail" if faults else "pass",
        reason="",
        faults=list(faults),
        cost_ratio=mean,
        worst_cost_ratio=worst,
    )
    finding = Finding(verdict=verdict, violations=[], bad_share=0, solves=0)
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


def stored(folder, *jobs):
    """The files of some rounds, each with one probe. A job is a round and its further entries."""
    trained, probes = [], []
    for number, (record, more) in enumerate(jobs):
        trained.append(folder / f"{number}-student.npz")
        probes.append(folder / f"{number}-probe.npz")
        own = record.model_copy(update={"findings": []}).model_dump()
        write_arrays(trained[-1], {"round": own} | more, {})
        write_arrays(probes[-1], {"finding": record.findings[0].model_dump()}, {})
    return trained, probes


def test_a_counterexample_from_the_search_for_a_smaller_network_goes_back_into_training(tmp_path):
    smaller = found(worst=1.3, faults=["worst"]).model_copy(update={"shrunk": True})
    assert next_task(*stored(tmp_path, (found(), {}), (smaller, {})), GOAL, 6, 2) == "shrink"
    finding = found(worst=1.2, faults=["worst"]).findings[0].model_dump()
    refuted = {"refuted": {"round": 0, "finding": finding | {"counterexamples": [[0.8]]}}}
    files = stored(tmp_path, (found(), {}), (smaller, refuted))
    assert next_task(*files, GOAL, 6, 2) == "train"
    assert read_rounds(*files)[0].miss(GOAL) == pytest.approx(0.2 / 0.06)
    assert counterexamples_of(read_rounds(*files)) == [[0.8]]
