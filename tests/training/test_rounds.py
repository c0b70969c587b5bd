"""What `auto` concludes from the rounds so far."""

import pytest

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.files import write_arrays
from manifold_mpc.training.auto.penalties import cost_to_spare
from manifold_mpc.training.auto.records import Finding, Round
from manifold_mpc.training.auto.score import best_by
from manifold_mpc.training.auto.selection import obstacle
from manifold_mpc.training.auto.sequence import (
    best_of,
    counterexamples_of,
    is_as_good,
    needs_training,
    next_task,
    read_rounds,
)
from manifold_mpc.validation.metrics.verdict import Verdict

GOAL = Goal(cost_ratio=1.01, worst_cost_ratio=1.06)


def round_of(mean=1.0, worst=1.0, faults=(), failure_rate=0, distilled=False):
    verdict = Verdict(
        verdict="fail" if faults else "pass",
        reason="",
        faults=list(faults),
        cost_ratio=mean,
        worst_cost_ratio=worst,
    )
    finding = Finding(verdict=verdict, violations=[], failure_rate=failure_rate)
    fit = {"weights": 1, "policies": 1, "train_error": 0, "held_out_error": 0}
    return Round(actions=[], findings=[finding], distilled=distilled, **fit)


def costly(worst, **more):
    return round_of(worst=worst, faults=["worst"], **more)


def test_back_offs_grow_less_as_the_cost_nears_the_goal_and_not_at_all_beyond_it():
    spare = [cost_to_spare(round_of(worst=each), GOAL) for each in (1, 1.05, 1.059, 1.06, 1.5)]
    assert 1 == spare[0] > spare[1] > spare[2] > 0
    assert spare[3:] == pytest.approx([0, 0])
    assert cost_to_spare(round_of(mean=1.01), GOAL) == pytest.approx(0)


def test_a_distilled_network_may_be_a_little_worse_than_its_teacher_but_not_near_the_goal():
    assert is_as_good(costly(1.043), costly(1.042), GOAL)
    assert not is_as_good(costly(1.052), costly(1.042), GOAL)
    assert not is_as_good(costly(1.059), costly(1.059), GOAL)


def test_a_distilled_network_may_not_add_a_fault():
    assert not is_as_good(costly(1.04), round_of(worst=1.035), GOAL)
    assert not is_as_good(round_of(faults=["restless"]), costly(1.04), GOAL)


def test_the_best_round_meets_the_goal_or_else_fails_least_often():
    rare, common = costly(3, failure_rate=0.001), costly(1.2, failure_rate=0.1)
    assert best_of([rare, common], GOAL) == 0
    assert best_of([rare, costly(1.04), common], GOAL) == 1
    assert best_of([costly(1.01, failure_rate=0.1), costly(1.04)], GOAL) == 0


@pytest.mark.parametrize(
    ("scores", "winner"),
    [
        ([3.0, 2.5, 40.0], 0),  # the preferred one is not clearly worse
        ([9.0, 0.2, 0.1], 1),
        ([9.0, 8.0, 0.1], 2),
    ],
)
def test_the_first_candidate_that_is_not_clearly_worse_wins_and_none_is_scored_twice(
    scores, winner
):
    assert best_by(dict(enumerate(scores)).pop, range(3)) == winner


def test_no_rival_is_made_for_a_candidate_that_is_well_within_the_goal():
    candidates = iter(["first", "second"])
    assert best_by(lambda _: 0.01, candidates) == "first"
    assert list(candidates) == ["second"]


@pytest.mark.parametrize(
    ("ratios", "goes_on"),
    [
        ((1.5, 1.48, 1.6), False),
        ((1.5, 1.48, 1.3), True),
        ((1.5, 1.48), True),
        ((1.07, 1.08, 1.07), True),  # so near that a round may well get there
    ],
)
def test_training_stops_early_if_a_far_goal_comes_no_nearer(ratios, goes_on):
    rounds = [costly(each, failure_rate=0.1) for each in ratios]
    assert needs_training(rounds, GOAL, max_rounds=6) == goes_on
    assert ("no nearer" in obstacle(rounds, rounds[0], GOAL)) != goes_on


def test_training_does_not_stop_before_heads_have_had_their_rounds():
    rounds = [costly(1.5, failure_rate=0.1) for _ in range(3)]
    rounds[-1].findings[0] = rounds[-1].findings[0].model_copy(update={"optima_compete": True})
    assert needs_training(rounds, GOAL, max_rounds=6)
    gated = costly(1.7, failure_rate=0.2).model_copy(update={"heads": 4})
    assert needs_training([*rounds, gated, gated], GOAL, max_rounds=6)


@pytest.mark.parametrize(
    ("ratios", "improving"),
    [((1.5, 1.2, 1.08), True), ((1.077, 1.077, 1.07, 1.112), False), ((1.1, 1.5, 1.2), False)],
)
def test_more_rounds_are_advised_only_if_the_figures_still_fall(ratios, improving):
    """The failure rate falls in every case, so the last round is the one chosen."""
    rounds = [costly(each, failure_rate=0.1**number) for number, each in enumerate(ratios)]
    assert ("raise `rounds`" in obstacle(rounds, rounds[-1], GOAL)) == improving


def test_an_error_in_a_later_round_is_named_as_the_obstacle():
    rounds = [costly(1.5)]
    assert "round 2 failed. It diverged." in obstacle(rounds, rounds[0], GOAL, "It diverged.")


def stored(folder, *jobs):
    """The files of some rounds, each with one shard. A job is a round and its further entries."""
    networks, falsifications = [], []
    for number, (record, more) in enumerate(jobs):
        networks.append(folder / f"{number}-network.npz")
        falsifications.append(folder / f"{number}-falsification.npz")
        own = record.model_copy(update={"findings": []}).model_dump()
        write_arrays(networks[-1], {"round": own} | more, {})
        write_arrays(falsifications[-1], {"finding": record.findings[0].model_dump()}, {})
    return networks, falsifications


def test_a_counterexample_that_distillation_finds_goes_back_into_training(tmp_path):
    rejected = costly(1.3, distilled=True)
    assert next_task(*stored(tmp_path, (round_of(), {}), (rejected, {})), GOAL, 6, 2) == "distil"
    finding = costly(1.2).findings[0].model_dump() | {"counterexamples": [[0.8]]}
    refuted = {"refuted": {"round": 0, "finding": finding}}
    files = stored(tmp_path, (round_of(), {}), (rejected, refuted))
    assert next_task(*files, GOAL, 6, 2) == "train"
    assert read_rounds(*files)[0].usage(GOAL) == pytest.approx(0.2 / 0.06)
    assert counterexamples_of(read_rounds(*files)) == [[0.8]]
