"""How far each uncertain constant can be off, while the others are as in the model."""

from collections.abc import Iterator

import numpy as np

from manifold_mpc.simulation.robust import RunConditions
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.verdict import Margin
from manifold_mpc.validation.robust.faults import MET, compare_output_feedback, in_words
from manifold_mpc.validation.robust.runs import RobustEvaluator, RobustSummary

_LEVELS = np.array([0.5, 1, 2, 4])  # times the way from the model's value to its range's end
_RUNS = 4


def _nominal(robust: RobustEvaluator) -> np.ndarray:
    return np.array(
        [float(robust.simulator.model.scope[name]) for name in robust.simulator.settings.uncertain]
    )


def _ladders(robust: RobustEvaluator) -> Iterator[tuple[int, str, np.ndarray]]:
    """A constant goes by factors where its range keeps its sign, so that it never changes it."""
    for i, (value, ends) in enumerate(
        zip(_nominal(robust), robust.simulator.settings.uncertain.values(), strict=True)
    ):
        for side, end in zip(("below", "above"), ends, strict=True):
            if end != value:
                factors = ends[0] * ends[1] > 0
                yield (
                    i,
                    side,
                    value * (end / value) ** _LEVELS
                    if factors
                    else value + (end - value) * _LEVELS,
                )


def margin_conditions(robust: RobustEvaluator) -> RunConditions:
    """The same few runs with the model's constants, and then at each level of each ladder."""
    rows = [_nominal(robust)] if robust.simulator.settings.uncertain else []
    for i, _, values in _ladders(robust):
        rows += [np.where(np.arange(len(rows[0])) == i, value, rows[0]) for value in values]
    constants = np.reshape(rows, (len(rows), len(robust.simulator.settings.uncertain)))
    return RunConditions(np.tile(np.arange(_RUNS), len(rows)), np.repeat(constants, _RUNS, axis=0))


def within_range(conditions: RunConditions) -> np.ndarray:
    """Which of the margins' runs have a plant that the system says can occur."""
    level = np.arange(len(conditions)) // _RUNS
    return (level == 0) | (_LEVELS[(level - 1) % len(_LEVELS)] <= 1)


def margins(
    robust: RobustEvaluator, conditions: RunConditions, own: RobustSummary
) -> Iterator[Margin]:
    names, nominal = list(robust.simulator.settings.uncertain), _nominal(robust)
    ideal = robust.with_estimator(conditions)
    for ladder, (i, side, values) in enumerate(_ladders(robust)):
        margin = Margin(constant=names[i], nominal=nominal[i], side=side, holds_to=nominal[i])
        for level, value in enumerate(values, 1 + ladder * len(_LEVELS)):
            rows = slice(level * _RUNS, (level + 1) * _RUNS)
            found = compare_output_feedback(robust, conditions.take(rows), own.take(rows))
            relative = (
                in_words(robust, found, kind, int(sizes.argmax()))
                for kind, sizes in found.faults.items()
                if sizes.any()
            )
            if fault := _trouble(robust, own, rows) or next(relative, None):
                theirs = _trouble(robust, ideal, rows)
                update = {"fails_at": value, "fault": fault, "mpc_fails": bool(theirs)}
                margin = margin.model_copy(update=update)
                break
            margin = margin.model_copy(update={"holds_to": value})
        yield margin


def _trouble(robust: RobustEvaluator, runs: RobustSummary, rows: slice) -> str | None:
    """What goes wrong in these runs and did not with the model's constants."""
    now, then, baseline = runs.take(rows), runs.take(slice(_RUNS)), robust.baseline
    with np.errstate(invalid="ignore"):
        more = (now.violations - then.violations)[:, baseline.evaluator.hard]
    troubles = {
        "it loses the plant": np.isinf(now.cost) & np.isfinite(then.cost),
        "it breaks a hard limit": more > baseline.tolerance,
        "it does not settle": (now.motion >= SETTLED) & (then.motion < SETTLED),
        "it misses a set point": (now.errors > MET) & (then.errors <= MET),
    }
    return next((text for text, found in troubles.items() if found.any()), None)
