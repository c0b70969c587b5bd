"""Finding how far each uncertain constant can be off, while the others are as in the model."""

from collections.abc import Iterator

import numpy as np

from manifold_mpc.simulation.robust import RunConditions
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, ROBUST
from manifold_mpc.validation.metrics.verdict import Margin
from manifold_mpc.validation.robust.faults import compare_output_feedback, list_faults
from manifold_mpc.validation.robust.runs import RobustEvaluator, RobustSummary

_LEVELS, _RUNS = np.array(ROBUST.margin_levels), ROBUST.margin_runs


def _sweeps(robust: RobustEvaluator) -> Iterator[tuple[int, str, np.ndarray]]:
    """Yields each constant's index, a side, and the values that are tested on that side.

    If a constant's range has one sign, the values go by factors, so that they keep that sign.
    """
    nominal, ranges = (
        robust.simulator.nominal_constants,
        robust.simulator.settings.uncertain.values(),
    )
    for index, (value, ends) in enumerate(zip(nominal, ranges, strict=True)):
        for side, end in zip(("below", "above"), ends, strict=True):
            if end == value:
                continue
            if ends[0] * ends[1] > 0:
                yield index, side, value * (end / value) ** _LEVELS
            else:
                yield index, side, value + (end - value) * _LEVELS


def margin_conditions(robust: RobustEvaluator) -> RunConditions:
    """Returns the same few runs with the model's constants, and then with each tested value."""
    nominal = robust.simulator.nominal_constants
    rows = [nominal] if nominal.size else []
    for index, _, values in _sweeps(robust):
        rows += [np.where(np.arange(len(nominal)) == index, value, nominal) for value in values]
    constants = np.reshape(rows, (len(rows), len(nominal)))
    return RunConditions(np.tile(np.arange(_RUNS), len(rows)), np.repeat(constants, _RUNS, axis=0))


def within_range(conditions: RunConditions) -> np.ndarray:
    """Tells which of the `margin_conditions` have constants within their configured ranges."""
    level = np.arange(len(conditions)) // _RUNS
    return (level == 0) | (_LEVELS[(level - 1) % len(_LEVELS)] <= 1)


def margins(
    robust: RobustEvaluator, conditions: RunConditions, own: RobustSummary
) -> Iterator[Margin]:
    """Yields each constant's margin to each side, from the runs in the `margin_conditions`."""
    names, nominal = list(robust.simulator.settings.uncertain), robust.simulator.nominal_constants
    mpc = robust.with_estimator(conditions)
    for sweep, (i, side, values) in enumerate(_sweeps(robust)):
        margin = Margin(constant=names[i], nominal=nominal[i], side=side, holds_to=nominal[i])
        for level, value in enumerate(values, 1 + sweep * len(_LEVELS)):
            rows = slice(level * _RUNS, (level + 1) * _RUNS)
            comparison = compare_output_feedback(robust, conditions.take(rows), own.take(rows))
            against_mpc = (fault.text for fault in list_faults(robust, comparison))
            if fault := _new_failure(robust, own, rows) or next(against_mpc, None):
                mpc_fails = bool(_new_failure(robust, mpc, rows))
                update = {"fails_at": value, "fault": fault, "mpc_fails": mpc_fails}
                margin = margin.model_copy(update=update)
                break
            margin = margin.model_copy(update={"holds_to": value})
        yield margin


def _new_failure(robust: RobustEvaluator, runs: RobustSummary, rows: slice) -> str | None:
    """Says what goes wrong in these runs that did not with the model's constants."""
    changed, nominal = runs.take(rows), runs.take(slice(_RUNS))
    baseline, allowed = robust.baseline, ACCEPTANCE.set_point_error
    with np.errstate(invalid="ignore"):
        more = (changed.violations - nominal.violations)[:, baseline.evaluator.hard]
    failures = {
        "the closed loop diverges": np.isinf(changed.cost) & np.isfinite(nominal.cost),
        "a hard constraint is violated": more > baseline.tolerance,
        "the closed loop does not converge": (changed.motion >= SETTLED)
        & (nominal.motion < SETTLED),
        "a set point is missed": (changed.errors > allowed) & (nominal.errors <= allowed),
    }
    return next((text for text, found in failures.items() if found.any()), None)
