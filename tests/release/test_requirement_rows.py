"""The table of requirements stays consistent with the verdict as further checks are added."""

import pytest
from verdicts import consistent

from manifold_mpc.release import checks
from manifold_mpc.validation.metrics.requirements import Requirement
from manifold_mpc.validation.metrics.verdict import Verdict, with_counterexample, without_evidence
from manifold_mpc.validation.robust.decision import combine_verdicts


def on_worst_cost(word, measured, condition=""):
    holds = {"pass": True, "unknown": None, "fail": False}[word]
    row = Requirement(
        key="worst", threshold=1.05, measured=measured, holds=holds, condition=condition
    )
    faults = ["worst"] if word == "fail" else []
    return Verdict(verdict=word, reason="", faults=faults, requirements=[row])


MEASURED = {"pass": 1.0, "unknown": 1.0, "fail": 2.0}
VERDICTS = [on_worst_cost(word, measured) for word, measured in MEASURED.items()]
VERDICTS += [checks.NO_MODEL, checks.not_fitted("why"), without_evidence("baseline", "why")]


@pytest.mark.parametrize("before", VERDICTS)
def test_a_check_that_holds_keeps_the_verdict_and_one_that_does_not_fails_it(before):
    for after in (
        checks.with_c_agreement(before, None),
        checks.with_c_agreement(before, 1e-7),
        checks.with_size(before, weights=60, max_weights=60),
        checks.with_size(before, weights=60, max_weights=None),
    ):
        assert consistent(after).verdict == before.verdict
    for after in (
        checks.with_c_agreement(before, 0.1),
        checks.with_size(before, weights=61, max_weights=60),
        with_counterexample(before, on_worst_cost("fail", 3.0)),
    ):
        assert consistent(after).verdict == "fail"


@pytest.mark.parametrize("nominal", MEASURED)
@pytest.mark.parametrize("robust", MEASURED)
def test_the_nominal_and_the_output_feedback_rows_are_both_kept(nominal, robust):
    verdict = combine_verdicts(
        on_worst_cost(nominal, MEASURED[nominal]),
        on_worst_cost(robust, MEASURED[robust], "with output feedback"),
    )
    titles = [row.title for row in consistent(verdict).requirements]
    assert titles == ["Worst cost ratio", "Worst cost ratio with output feedback"]


@pytest.mark.parametrize(
    ("key", "threshold", "measured", "texts"),
    [
        ("worst", 1.05, 1.0500002, ("<= 1.05", "1.0500002")),
        ("overstep", 1e-3, 1.0001e-3, ("<= 0.1%", "0.10001%")),
        ("size", 2000, 12345, ("<= 2,000", "12,345")),
        ("worst", 1.05, float("inf"), ("<= 1.05", "not finite")),
    ],
)
def test_a_value_that_misses_its_threshold_never_prints_as_it(key, threshold, measured, texts):
    row = Requirement(key=key, threshold=threshold, measured=measured, holds=False)
    assert (row.threshold_text, row.measured_text) == texts
