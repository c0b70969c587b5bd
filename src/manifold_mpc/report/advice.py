"""What to try when no controller of a system passes, and when none is needed."""

import numpy as np

from manifold_mpc.scoring.results import Entry, Summary

# A smaller speed-up is rarely worth giving up the exact solution for.
_WORTHWHILE_SPEEDUP = 10
# Ratios of the error on new data to that on the training data.
_OVERFITTING, _UNDERFITTING = 2.0, 1.25

_STEADY_STATE = "Raise `sampling.steps`, so that the training data reach the steady state."
# Remedies for faults of the regression, which `auto` applies by itself.
_TRAINING_REMEDIES = {
    "diverges": "Narrow the `sample` ranges to the states at which the controller must work.",
    "overstep": "If a solver can run online, `online.Guard` checks each control input against the "
    "constraints.",
    "restless": _STEADY_STATE,
    "unstable": _STEADY_STATE,
    "offset": "Widen the `sample` ranges of the parameters under `estimate`.",
}
_TRUE_PLANT = (
    "The constraints hold on the model, but not on the true plant. If the verdict names a cause, "
    "follow its remedy. Otherwise raise the constraint's `back_off` above that in limits.csv."
)
# Remedies for faults that more training does not remove.
_DESIGN_REMEDIES = {
    "outside": "A constraint is violated at steady state. Tighten that constraint, or measure or "
    "`estimate` what it depends on.",
    "estimator": "The state estimate is wrong. Add a sensor, or narrow the `sample` ranges to "
    "where the estimator converges.",
    "export": "The C code differs from Python. Use another regressor, or shift the variables of x* "
    "so that their values are not large compared with their ranges.",
}


def solver_is_fast_enough(summary: Summary) -> str | None:
    """Returns a note if solving the MPC online takes little longer than the best controller.

    Only DAQP counts, because it is exact and small enough to run where the C code runs.
    """
    mpc, best = summary.mpc, summary.best
    if not (mpc and mpc.solver == "DAQP" and best and best.c_seconds):
        return None
    if mpc.seconds >= _WORTHWHILE_SPEEDUP * best.c_seconds:
        return None
    times = (
        f"The exact QP solver DAQP typically takes {1e6 * mpc.seconds:.3g} µs per step and "
        f"{1e6 * mpc.worst_seconds:.3g} µs at worst. This controller takes "
        f"{1e6 * best.c_seconds:.3g} µs."
    )
    if mpc.worst_seconds < _WORTHWHILE_SPEEDUP * best.c_seconds:
        return f"You may not need an explicit controller. {times}"
    return times


def advice(summary: Summary) -> list[str]:
    """Returns what to try if the best controller fails, from its own faults and errors."""
    best = summary.best
    if best is None:
        return (
            ["The warnings say why no controller could be fitted."] if summary.controllers else []
        )
    if best.verdict.verdict != "fail":
        return []
    faults = best.verdict.faults
    lines = _for_auto(best) if best.recipe.kind == "auto" else _for_regression(best, summary)
    if _violates_only_on_the_true_plant(best):
        lines = [_TRUE_PLANT, *(lines if set(faults) - {"overstep", "outside"} else [])]
    lines += [_DESIGN_REMEDIES[fault] for fault in faults if fault in _DESIGN_REMEDIES]
    if best.history:
        lines.append("Measure more, or keep a longer history: the MPC sees the whole state.")
    return list(dict.fromkeys(lines))


def _violates_only_on_the_true_plant(entry: Entry) -> bool:
    rows = [row for row in entry.verdict.requirements if row.key == "overstep"]
    conditions = [row.condition for row in rows if row.holds is False]
    return bool(conditions) and all(conditions)


def _for_auto(entry: Entry) -> list[str]:
    if obstacle := _obstacle(entry):
        return [obstacle]
    if set(entry.verdict.faults) - set(_DESIGN_REMEDIES):
        return [
            "The chosen round of `auto` met the goal at the initial states that it was tested "
            "from, but not at new ones. Raise `stress.starts`, so that each round tests more."
        ]
    return []


def _obstacle(entry: Entry) -> str | None:
    return next(iter(entry.maps.values()))["obstacle"]


def _for_regression(entry: Entry, summary: Summary) -> list[str]:
    faults, lines = entry.verdict.faults, []
    autos = [each for each in summary.controllers if each.recipe.kind == "auto"]
    if not autos:
        lines.append("Add `auto` to `run.controllers`. It trains in closed loop towards the goal.")
    lines += [
        f"{each.title} fails too. {obstacle}"
        for each in autos
        if not each.failure and (obstacle := _obstacle(each))
    ]
    lines += [_TRAINING_REMEDIES[fault] for fault in faults if fault in _TRAINING_REMEDIES]
    if {"worst", "mean"} & set(faults):
        lines += _more_data_or_capacity(entry)
    if "size" in faults:
        lines.append("Raise `goal.weights`, or choose a smaller regressor.")
    return lines


def _more_data_or_capacity(entry: Entry) -> list[str]:
    """Tells overfitting from underfitting by the errors on training data and on new data."""
    training = [row.mse for row in entry.errors if (row.split, row.step) == ("train", 0)]
    if not training or entry.scored_on == "train":
        return []
    errors = (
        f"The MSE of its first control input is {np.mean(training):.2g} on the training data and "
        f"{entry.first_move_mse:.2g} on new data"
    )
    if entry.first_move_mse > _OVERFITTING * np.mean(training):
        return [f"{errors}, so it needs more data. Sample more policies under `sampling`."]
    if entry.first_move_mse < _UNDERFITTING * np.mean(training):
        return [f"{errors}, so more data would help little. Use a larger regressor."]
    return [f"{errors}. Both a larger regressor and more policies under `sampling` may help."]
