"""A verdict as a table of its requirements, for the terminal and for the report."""

from typing import NamedTuple

from manifold_mpc.scoring.results import Summary
from manifold_mpc.validation.metrics.requirements import Requirement
from manifold_mpc.validation.metrics.verdict import Verdict

HEADINGS = ("requirement", "threshold", "measured", "holds")
_HOLDS_AND_OUTCOME = {True: ("yes", "pass"), False: ("NO", "fail"), None: ("unknown", "unknown")}


class Row(NamedTuple):
    """One requirement, as the texts under `HEADINGS`."""

    requirement: str
    threshold: str
    measured: str
    holds: str
    outcome: str
    """The verdict that this row alone would give: pass, fail or unknown."""


def requirement_rows(verdict: Verdict) -> list[Row]:
    """Returns a row for each requirement that was tested.

    One that was tested both on the model and with output feedback shows the worse result.
    """
    by_key: dict[str, list[Requirement]] = {}
    for requirement in verdict.requirements:
        by_key.setdefault(requirement.key, []).append(requirement)
    worst = [max(results, key=_severity) for results in by_key.values()]
    return [
        Row(each.title, each.threshold_text, each.measured_text, *_HOLDS_AND_OUTCOME[each.holds])
        for each in worst
    ]


def _severity(requirement: Requirement) -> tuple[int, float]:
    measured = requirement.measured or 0.0
    outcome = [True, None, False].index(requirement.holds)
    return outcome, -measured if requirement.at_least else measured


def verdict_word(summary: Summary) -> str:
    """Returns a system's verdict: its best controller's, or a fail if none could be fitted."""
    if summary.best:
        return summary.best.verdict.verdict
    return "fail" if summary.controllers else "unknown"
