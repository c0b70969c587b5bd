"""Negative controls: a system's results as they would be if a claim were false."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from manifold_mpc.report.results import SystemResults
from manifold_mpc.scoring.results import Entry


def negative_control(name: str, system: SystemResults) -> SystemResults | None:
    """Returns the results under the named negative control, or None if it was not computed."""
    if name in _FROM_SCORES:
        return _FROM_SCORES[name](system)
    if (parts := system.structure.get("controls", {}).get(name)) is None:
        return None
    views = dict(system.structure["parametrizations"])
    first = next(iter(views))
    views[first] = views[first] | parts
    return replace(system, structure=system.structure | parts | {"parametrizations": views})


def _with(system: SystemResults, section: str, change: Callable[[Any], Any]) -> SystemResults:
    entries = [change(entry) for entry in getattr(system.summary, section)]
    return replace(system, summary=system.summary.model_copy(update={section: entries}))


def _predicting_the_mean(section: str, where: Callable[[SystemResults, Any, Any], bool]) -> Any:
    """Replaces some predictions by the mean, whose error is the variance."""

    def corrupt(system: SystemResults, entry: Any) -> Any:
        errors = [
            row.model_copy(update={"mse": row.variance}) if where(system, entry, row) else row
            for row in entry.errors
        ]
        return entry.model_copy(update={"errors": errors})

    return lambda system: _with(system, section, lambda entry: corrupt(system, entry))


def _without_control_action(system: SystemResults) -> SystemResults | None:
    if (mpc := system.summary.mpc) is None:
        return None

    def corrupt(entry: Entry) -> Entry:
        ratios = dict.fromkeys(("cost_ratio", "worst_cost_ratio"), mpc.idle_cost_ratio)
        loops = {"noisy": entry.noisy, "quiet": entry.quiet}
        return entry.model_copy(
            update={name: loop.model_copy(update=ratios) for name, loop in loops.items() if loop}
        )

    return _with(system, "controllers", corrupt)


def _substituting(study: str, column: str, claimed: str, other: str) -> Any:
    """Replaces the rows of the `claimed` strategy of a study by those of the `other`."""

    def corrupt(system: SystemResults) -> SystemResults:
        rows = [r for r in system.studies.get(study, {}).get("rows", []) if r[column] != claimed]
        rows += [row | {column: claimed} for row in rows if row[column] == other]
        return replace(system, studies={study: {"rows": rows}})

    return corrupt


_FROM_SCORES: dict[str, Callable[[SystemResults], SystemResults | None]] = {
    "one_controller_predicts_the_mean": _predicting_the_mean(
        "controllers", lambda _, e, r: e.controller == "ann_poly"
    ),
    "one_parametrization_predicts_the_mean": _predicting_the_mean(
        "controllers", lambda s, e, r: e.parametrization == s.summary.controllers[0].parametrization
    ),
    "later_inputs_are_the_mean": _predicting_the_mean(
        "controllers", lambda _, e, row: row.step > 0
    ),
    "observers_predict_the_mean": _predicting_the_mean("observers", lambda *_: True),
    "no_control_action": _without_control_action,
    "cold_start": _substituting("warm_start", "start", "predicted", "cold"),
    "holding_the_input": _substituting(
        "sparse_feedback", "strategy", "explicit_policy", "hold_first_move"
    ),
}
