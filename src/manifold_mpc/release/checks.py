"""The requirements on a controller's files, which are added to its closed-loop verdict."""

from manifold_mpc.export.verification.agreement import C_GAP
from manifold_mpc.model.constraints import name_of
from manifold_mpc.model.model import Model
from manifold_mpc.validation.metrics.requirements import Requirement
from manifold_mpc.validation.metrics.verdict import Verdict, without_evidence
from manifold_mpc.validation.runs.coverage import coverage
from manifold_mpc.validation.validator import Validator

_MOST_NAMED = 4  # back-offs in a sentence

NO_MODEL = without_evidence(
    "model",
    "There is no model to simulate, and a small error on the data does not show that the closed "
    "loop is safe. Add the model, its cost and its `sample` ranges.",
)


def not_fitted(error: str) -> Verdict:
    """Returns the verdict on a controller whose training ended in an error."""
    return Verdict(
        verdict="fail",
        reason=f"The controller could not be fitted: {error}",
        faults=["fit"],
        requirements=[Requirement(key="fit", holds=False)],
    )


def with_c_agreement(verdict: Verdict, gap: float | None) -> Verdict:
    """Requires the C code to agree with Python, which is what validation simulated.

    `gap` is their largest difference, or None if the C code could not be run.
    """
    if gap is None:
        warning = "Warning: the C code could not be run here, so it was not checked."
        return verdict.model_copy(update={"reason": f"{verdict.reason} {warning}"})
    row = Requirement(key="export", threshold=C_GAP, measured=gap, holds=not gap > C_GAP)
    text = (
        f"The C code differs from Python by {row.measured_text} of a control input's range "
        f"(allowed: {100 * C_GAP:g}%)."
    )
    return _with_requirement(verdict.model_copy(update={"c_gap": gap}), row, text)


def with_size(verdict: Verdict, *, weights: int, max_weights: int | None) -> Verdict:
    """Requires the controller to have at most `max_weights` weights, if the goal gives a number."""
    if max_weights is None:
        return verdict
    row = Requirement(
        key="size", threshold=max_weights, measured=weights, holds=weights <= max_weights
    )
    text = f"The controller has {weights:,} weights (the goal: {max_weights:,})."
    return _with_requirement(verdict, row, text)


def with_back_offs(verdict: Verdict, model: Model, cost_ratio: float | None) -> Verdict:
    """Says which back-offs the controller and its MPC keep, and what they cost."""
    kept = [f"{row.back_off:g} from `{name_of(model, row)}`" for row in model.rows if row.back_off]
    if len(kept) > _MOST_NAMED:
        kept[_MOST_NAMED - 1 :] = [f"one from {len(kept) - _MOST_NAMED + 1} more limits"]
    text = (
        f"The controller and the MPC that it is compared with keep a back-off: {', '.join(kept)}."
    )
    if cost_ratio is not None:
        text += f" With that caution, the MPC's cost is {cost_ratio:.4g} times the nominal MPC's."
    if model.problem.references:
        text += " A set point that lies within a back-off may not be reached."
    return verdict.model_copy(update={"reason": f"{verdict.reason} {text}"})


def with_scope(verdict: Verdict, validator: Validator) -> Verdict:
    """Says how long a time and which initial states a verdict covers, where that is not all."""
    model = validator.mpc.model
    sentences = [verdict.reason, coverage(model.problem, validator.test_set, verdict.steps)]
    if drawn := model.reachable:
        sentences.append(f"Only initial states from {drawn} were tested.")
    return verdict.model_copy(update={"reason": " ".join(filter(None, sentences))})


def _with_requirement(verdict: Verdict, row: Requirement, failure: str) -> Verdict:
    verdict = verdict.model_copy(update={"requirements": [*verdict.requirements, row]})
    if row.holds:
        return verdict
    reason = f"{verdict.reason} {failure}" if verdict.verdict == "fail" else failure
    update = {"verdict": "fail", "reason": reason, "faults": [*verdict.faults, row.key]}
    return verdict.model_copy(update=update)
