"""The answers to a replay's three questions, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manifold_mpc.commissioning.logs import Log
from manifold_mpc.commissioning.page import Finding
from manifold_mpc.commissioning.replay.inputs import InputComparison
from manifold_mpc.commissioning.replay.residuals import SensorFit
from manifold_mpc.commissioning.replay.tuning import INPUTS, RESIDUALS
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.feedback import INFEASIBLE, OUTSIDE, RESTARTED

INPUTS_QUESTION = "Did the machine apply this controller's inputs?"
REGION_QUESTION = "Did it stay within what was validated?"
MODEL_QUESTION = "Does the model still fit?"
_VERDICTS = {"yes": "pass", "no": "fail", "unknown": "unknown", "not tested": "unknown"}
_MOST_NAMED = 4


@dataclass(frozen=True)
class Answer:
    """The answer to one question of a replay.

    Attributes
    ----------
    question : str
        The question.
    answer : str
        "yes", "no", "unknown" if the log is too short or too coarse to tell, or "not tested" if
        the question does not apply to the controller.
    reason : str
        The evidence.
    variable : str or None
        For a "no", the input, variable or sensor that was the first to go wrong.
    time : float or None
        When it did, on the log's clock.
    row : int or None
        The row of the file.
    """

    question: str
    answer: str
    reason: str
    variable: str | None = None
    time: float | None = None
    row: int | None = None


def as_finding(answer: Answer) -> Finding:
    """Returns an answer as a page shows it."""
    return Finding(answer.question, _VERDICTS[answer.answer], answer.reason, word=answer.answer)


def _no(question: str, reason: str, variable: str | None, log: Log, sample: int) -> Answer:
    return Answer(question, "no", reason, variable, float(log.time[sample]), int(log.rows[sample]))


def inputs_answer(controller: Controller, log: Log, replayed: InputComparison) -> Answer:
    """Says whether the logged control inputs are the controller's."""
    count, logged = replayed.compared.any(axis=1).sum(), replayed.signals.u
    if len(differing := np.flatnonzero(replayed.differs.any(axis=1))):
        first = differing[0]
        j = replayed.differs[first].argmax()
        ended = "" if replayed.complete else ", after which the comparison was ended"
        reason = (
            f"They differ at {len(differing):,} of {count:,} samples{ended}. The first is at "
            f"{log.when(first)}, where the log has `{controller.inputs[j]}` = "
            f"{logged[first, j]:.6g} and the controller gives {replayed.run.u[first, j]:.6g}. "
            f"{_likely_cause(controller, replayed)}"
        )
        return _no(INPUTS_QUESTION, reason, controller.inputs[j], log, first)
    if not count:
        cause = "the log has no sample under automatic control with valid values."
        if replayed.mid_run.any():
            cause = (
                "they are not those of a loop that starts with the log, and the log ends before "
                "the state of a loop that started earlier is known. Give a longer log."
            )
        return Answer(INPUTS_QUESTION, "unknown", f"No input could be compared: {cause}")
    within = f"{100 * replayed.tolerance:.2g}% of an input's range"
    if replayed.tolerance > INPUTS.widest_tolerance:
        reason = f"Rounding and gaps leave {within} in doubt. Log every sample, with more digits."
        return Answer(INPUTS_QUESTION, "unknown", reason)
    reason = f"They agree at all {count:,} compared samples, with a typical tolerance of {within}."
    return Answer(INPUTS_QUESTION, "yes", reason)


def _likely_cause(controller: Controller, replayed: InputComparison) -> str:
    both = (replayed.compared[1:] & replayed.compared[:-1]).all(axis=1)
    given, logged = replayed.run.u, replayed.signals.u
    same_row, next_row = (abs(given[:-1] - u)[both].sum() for u in (logged[:-1], logged[1:]))
    if next_row < same_row / 3:
        return "Each input seems to be logged or applied one sample late."
    if 2 * replayed.differs.any(axis=1).sum() > replayed.compared.any(axis=1).sum():
        return "Check the firmware's identifier and tuned values, and the log's units."
    manual = "If that was manual control, mark it with a 1 in a column `manual`."
    if controller.tunable:  # a tuned limit shows only while it is active
        return f"Check that `--tune` or the log gives the machine's tuned values. {manual}"
    return manual


def outside_variables(controller: Controller, log: Log, replayed: InputComparison) -> np.ndarray:
    """Returns for each sample the index of the variable that is outside the region, or -1.

    Manual control and gaps are left out, and so is what the uncertainty of x* may explain.
    """
    run, indices = replayed.run, np.full(len(log), -1)
    flagged = (run.status >= 0) & (run.status & OUTSIDE > 0)
    rows = np.flatnonzero(flagged & log.logged & ~replayed.signals.manual)
    x, error = run.x[rows], replayed.x_error[rows]
    nearest = np.clip(np.clip(x, *controller.parts.interface.status_region), x - error, x + error)
    found = controller.parts.outside_variables(nearest)
    # The distance from the training data means nothing while part of x* is unknown.
    in_box = (nearest == np.clip(nearest, *controller.parts.interface.status_region)).all(axis=1)
    indices[rows] = np.where(in_box & ~replayed.compared[rows].any(axis=1), -1, found)
    for name, (low, high) in controller.tunable.items():
        beyond = abs(log.values[name] - np.clip(log.values[name], low, high)) > 1e-6 * (high - low)
        indices[beyond & ~replayed.signals.manual] = controller.variables.index(name)
    return indices


def region_answer(
    controller: Controller, log: Log, replayed: InputComparison, outside: np.ndarray
) -> Answer:
    """Says whether x* stayed in the region. `outside` is what `outside_variables` returns."""
    count = np.sum((replayed.run.status >= 0) & log.logged & ~replayed.signals.manual)
    if not count:
        return Answer(REGION_QUESTION, "unknown", "The controller never ran in this log.")
    if not len(samples := np.flatnonzero(outside >= 0)):
        reason = f"Every variable was within its range at all {count:,} samples."
        return Answer(REGION_QUESTION, "yes", reason)
    indices, firsts = np.unique(outside[samples], return_index=True)
    sentences = [f"It was outside at {len(samples):,} of {count:,} samples."]
    for first in samples[np.sort(firsts)[:_MOST_NAMED]]:
        index = outside[first]
        name, value = controller.variables[index], replayed.run.x[first, index]
        low, high = controller.tunable.get(name, controller.parts.interface.status_region[:, index])
        place = f"outside [{low:.6g}, {high:.6g}]"
        place = "far from the training data" if low <= value <= high else place
        sentences.append(f"`{name}` left at {log.when(first)}, when it was {value:.6g}, {place}.")
    if len(indices) > _MOST_NAMED:
        sentences.append(f"So did {len(indices) - _MOST_NAMED} more variable(s).")
    name = controller.variables[outside[samples[0]]]
    return _no(REGION_QUESTION, " ".join(sentences), name, log, samples[0])


def model_answer(log: Log, replayed: InputComparison, fits: Sequence[SensorFit]) -> Answer:
    """Says whether the estimator's model explains the readings."""
    if not fits:
        reason = (
            "The controller has no estimator, and so no residuals. `manifold-mpc identify` "
            "compares a model with a log."
        )
        return Answer(MODEL_QUESTION, "not tested", reason)
    if faults := sorted(_model_faults(log, replayed, fits), key=lambda fault: fault[0]):
        sentences = [sentence for *_, sentence in faults[:_MOST_NAMED]]
        advice = "Check the sensors, and fit the model again with `manifold-mpc identify`."
        return _no(MODEL_QUESTION, " ".join([*sentences, advice]), faults[0][1], log, faults[0][0])
    if untested := [f"`{fit.name}`" for fit in fits if not fit.is_tested]:
        reason = f"The log has too few valid readings of {', '.join(untested)}."
        return Answer(MODEL_QUESTION, "unknown", reason)
    reason = (
        f"Over any {RESIDUALS.window} readings, the residuals have an RMS of at most "
        f"{max(np.nanmax(fit.rms) for fit in fits):.2g} standard deviations (allowed: "
        f"{RESIDUALS.largest_rms:g}), and a mean of at most "
        f"{max(np.nanmax(abs(fit.mean)) for fit in fits):.2g} (allowed: "
        f"{RESIDUALS.largest_mean:g})."
    )
    return Answer(MODEL_QUESTION, "yes", reason)


def _model_faults(
    log: Log, replayed: InputComparison, fits: Sequence[SensorFit]
) -> list[tuple[int, str | None, str]]:
    """Returns the first sample, the sensor and a sentence for each sign of a wrong model."""
    faults: list[tuple[int, str | None, str]] = []
    for fit in fits:
        for first in fit.misfits[:1]:
            sentence = (
                f"By {log.when(fit.samples[first])}, the residuals of `{fit.name}` were too large. "
                f"Their RMS reaches {np.nanmax(fit.rms):.3g} standard deviations (allowed: "
                f"{RESIDUALS.largest_rms:g}), and their mean {np.nanmax(abs(fit.mean)):.3g} "
                f"(allowed: {RESIDUALS.largest_mean:g})."
            )
            faults.append((fit.samples[first], fit.name, sentence))
        faults += [
            (k, fit.name, f"`{fit.name}` was stuck at {log.when(k)}.") for k in fit.stuck[:1]
        ]
    status = replayed.run.status
    restarts = (status >= 0) & (status & RESTARTED > 0) & np.isfinite(replayed.x_error).all(axis=1)
    for k in np.flatnonzero(restarts & (replayed.signals.age > RESIDUALS.window))[:1]:
        faults.append((k, None, f"The estimator diverged, and restarted at {log.when(k)}."))
    return faults


def remarks(controller: Controller, log: Log, replayed: InputComparison) -> list[str]:
    """Returns sentences on what was left out, and on what else a user should know."""
    signals, status, notes = replayed.signals, replayed.run.status, []
    if controller.verdict != "pass":
        notes.append(f"The controller's own verdict is `{controller.verdict}`.")
    if manual := np.sum(signals.manual & log.logged):
        notes.append(f"{manual:,} sample(s) under manual control count only for the model's fit.")
    if waited := np.sum((status < 0) & log.logged):
        notes.append(f"The loop could not run at {waited:,} sample(s), for lack of valid readings.")
    if replayed.mid_run.any() and replayed.complete:
        skipped = replayed.mid_run & (signals.comparable & ~replayed.compared).any(axis=1)
        integrates = replayed.run.trim.size > 0
        notes.append(
            "The first inputs are not those of a new loop, so the log is taken to begin in "
            f"mid-run. {skipped.sum():,} sample(s) were not compared, while the loop's state was "
            "found." + " The integrator's state was inferred from the logged inputs." * integrates
        )
    if len(infeasible := np.flatnonzero((status >= 0) & (status & INFEASIBLE > 0) & log.logged)):
        notes.append(
            f"At {len(infeasible):,} sample(s), no input satisfied the projected constraints. The "
            f"first is at {log.when(infeasible[0])}."
        )
    return notes
