"""A system's results as they would be if a claim were false. None where that is not known."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from manifold_mpc.report.results import SystemResults
from manifold_mpc.scoring.results import Entry


def negative_control(name: str, system: SystemResults) -> SystemResults | None:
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


def _guessing(section: str, where: Callable[[SystemResults, Any, Any], bool]) -> Any:
    """Some predictions are replaced by the mean, whose error is the variance."""

    def spoil(system: SystemResults, entry: Any) -> Any:
        errors = [
            row.model_copy(update={"mse": row.variance}) if where(system, entry, row) else row
            for row in entry.errors
        ]
        return entry.model_copy(update={"errors": errors})

    return lambda system: _with(system, section, lambda entry: spoil(system, entry))


def _idle(system: SystemResults) -> SystemResults | None:
    if (mpc := system.summary.mpc) is None:
        return None

    def spoil(entry: Entry) -> Entry:
        ratios = dict.fromkeys(("cost_ratio", "worst_cost_ratio"), mpc.idle_cost_ratio)
        loops = {"noisy": entry.noisy, "quiet": entry.quiet}
        return entry.model_copy(
            update={name: loop.model_copy(update=ratios) for name, loop in loops.items() if loop}
        )

    return _with(system, "controllers", spoil)


def _standing_in(study: str, column: str, claimed: str, other: str) -> Any:
    """One strategy of a study is passed off as another."""

    def spoil(system: SystemResults) -> SystemResults:
        rows = [r for r in system.studies.get(study, {}).get("rows", []) if r[column] != claimed]
        rows += [row | {column: claimed} for row in rows if row[column] == other]
        return replace(system, studies={study: {"rows": rows}})

    return spoil


_FROM_SCORES: dict[str, Callable[[SystemResults], SystemResults | None]] = {
    "one_controller_guesses": _guessing("controllers", lambda _, e, r: e.controller == "ann_poly"),
    "one_parametrization_guesses": _guessing(
        "controllers", lambda s, e, r: e.parametrization == s.summary.controllers[0].parametrization
    ),
    "later_moves_are_guessed": _guessing("controllers", lambda _, e, row: row.step > 0),
    "observers_guess": _guessing("observers", lambda *_: True),
    "no_control_action": _idle,
    "cold_start": _standing_in("warm_start", "start", "predicted", "cold"),
    "holding_the_move": _standing_in(
        "sparse_feedback", "strategy", "explicit_policy", "hold_first_move"
    ),
}
