"""The acceptance decision with output feedback and model mismatch."""

from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.robust import RunConditions
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics import reasons
from manifold_mpc.validation.metrics.confidence import success_bound
from manifold_mpc.validation.metrics.reasons import Fault, Shortfall
from manifold_mpc.validation.metrics.requirements import Requirement, too_few, too_many
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, ROBUST
from manifold_mpc.validation.metrics.verdict import RobustFigures, Verdict, abridged
from manifold_mpc.validation.robust import causes, description, margins
from manifold_mpc.validation.robust.constraints import ConstraintCheck, check_constraints
from manifold_mpc.validation.robust.falsification import RobustEvidence, falsify
from manifold_mpc.validation.robust.faults import list_faults
from manifold_mpc.validation.robust.optimization import propose_runs
from manifold_mpc.validation.robust.runs import RobustEvaluator, RobustSummary


@dataclass(frozen=True)
class RobustResult:
    """The verdict on the output-feedback loop, and what training needs to improve on it."""

    verdict: Verdict
    violations: np.ndarray
    """The largest violation of each constraint, as a share of its size."""
    failure_score: float
    """It is proportional to the share of the random sample that failed."""
    worst: RunConditions
    """The runs that were compared, the worst first."""
    conditions: RunConditions
    """All runs of the controller."""
    peak_excess: np.ndarray
    """(runs, constraints), as shares of their sizes. Minus infinity where a run does not count."""


def validate(
    robust: RobustEvaluator, feedback: FeedbackLaw, numbers: np.ndarray, with_margins: bool
) -> RobustResult:
    """Validates a controller on the random sample, and on the runs with these further `numbers`.

    Unless those fail, the runs that an optimizer proposes are added.
    `with_margins` also finds the robustness margins, and the likely cause of a violation, and
    compares as many random runs as the bound on the mean cost ratio needs.
    """
    sample, count = len(robust.sample), len(robust.sample) + len(numbers)
    for_margins = margins.margin_conditions(robust).take(slice(None if with_margins else 0))
    from_infeasible = _from_infeasible_states(robust, most=count // ROBUST.infeasible_divisor)
    conditions = robust.sample + robust.draw(numbers) + for_margins + from_infeasible
    own = robust.run(conditions, feedback)
    margin_rows, in_range = count + np.arange(len(for_margins)), margins.within_range(for_margins)

    def gather(required: np.ndarray) -> tuple[np.ndarray, ConstraintCheck, RobustEvidence]:
        peak_excess = own.peak_excess.copy()
        peak_excess[margin_rows[~in_range]] = -np.inf
        check = check_constraints(robust, conditions, np.maximum(peak_excess, 0))
        peak_excess[check.excluded | check.unchecked[:, None]] = -np.inf
        evidence = falsify(
            robust,
            conditions,
            own,
            count=count,
            required=np.append(required, check.worst_rows),
            has_estimator=bool(feedback.estimator),
            decide_mean=with_margins,
        )
        return peak_excess, check, evidence

    peak_excess, check, evidence = gather(margin_rows[in_range])
    # In training, a lesser fault must not hide a violation.
    if not check.counterexamples and not (with_margins and evidence.comparison.failed.any()):
        random = slice(count)
        rng = robust.simulator.generator(int(conditions.numbers[count - 1]), "search")
        proposed = propose_runs(robust, feedback, conditions.take(random), own.take(random), rng)
        if len(proposed):
            rows = len(conditions) + np.arange(len(proposed))
            conditions += proposed
            own = RobustSummary.joined([own, robust.run(proposed, feedback)])
            peak_excess, check, evidence = gather(np.append(margin_rows[in_range], rows))
    evidence = replace(evidence, unchecked=evidence.unchecked + int(check.unchecked.sum()))
    excluded, comparison = np.asarray(check.excluded.any(axis=1)), evidence.comparison
    verdict = _decide(robust, feedback, evidence, excluded=int(excluded[:count].sum()))
    untried = len(robust.baseline.test_set.infeasible) - len(from_infeasible)
    update: Record = {}
    if robust.evaluator.hard.any():
        update["excluded"] = int(excluded.sum()) + max(untried, 0)
    if with_margins and check.counterexamples:
        cause = causes.explain(robust, feedback, conditions, check)
        update["reason"] = f"{verdict.reason} {cause}".strip()
    if len(for_margins) and verdict.robust:
        table = list(margins.margins(robust, for_margins, own.take(margin_rows)))
        update["robust"] = verdict.robust.model_copy(update={"margins": table})
    return RobustResult(
        conditions=conditions,
        peak_excess=peak_excess,
        verdict=verdict.model_copy(update=update),
        violations=comparison.violations.max(axis=0),
        failure_score=float(comparison.failed[:sample].mean() / ROBUST.failure_weight_divisor),
        worst=evidence.conditions.take(np.lexsort((-comparison.ratio, ~comparison.failed))),
    )


def _from_infeasible_states(robust: RobustEvaluator, most: int) -> RunConditions:
    """Returns runs from where the MPC is infeasible, as other constants may make it feasible."""
    simulator = robust.simulator
    count = min(most, len(simulator.infeasible_states)) if simulator.settings.uncertain else 0
    return robust.draw(-1 - np.arange(count))


def _decide(
    robust: RobustEvaluator, feedback: FeedbackLaw, evidence: RobustEvidence, excluded: int
) -> Verdict:
    comparison, goal = evidence.comparison, robust.baseline.goal
    condition = description.condition_of(robust)
    in_sample = np.arange(len(evidence.conditions)) < len(robust.sample)
    comparable = in_sample & comparison.has_cost_ratio
    size, faults = int(comparable.sum()), list_faults(robust, comparison)
    if size < ACCEPTANCE.min_comparable * len(robust.sample) and not faults:
        return _without_baseline(size, drawn=len(robust.sample), condition=condition)

    if evidence.runs - excluded < ACCEPTANCE.min_comparable * evidence.runs and not faults:
        return _without_baseline(evidence.runs - excluded, drawn=evidence.runs, condition=condition)

    ratio, rows = np.nan, _requirements(robust, evidence)
    shortfalls = _shortfalls(evidence, size, condition)
    if size and (mean_cost := evidence.mean_cost):
        ratio, mean = mean_cost.ratio, mean_cost.requirement(goal, condition)
        rows.insert(0, mean)
        if mean.holds is None:
            shortfalls.append(Shortfall(mean, reasons.undecided_mean(mean_cost, goal)))
    costliest = int(comparison.ratio.argmax())
    if goal.cost_ratio < ratio < np.inf:
        faults.append(Fault("mean", costliest, reasons.mean_cost(ratio, goal)))

    gravest, row = (faults[0], faults[0].row) if faults else (None, costliest)
    shown = description.plotted_run(robust, feedback, evidence, row, gravest)
    counted = in_sample & ~comparison.lost
    passed, passes = int((~comparison.failed[counted]).sum()), not faults and not shortfalls
    figures = RobustFigures(
        runs=evidence.runs,
        sample=size,
        lost=int(comparison.lost.sum()),
        warm_up=robust.simulator.warm_up,
        cost_ratio=ratio,
        set_point_error=comparison.errors.max() if robust.set_points else None,
        share_bound=success_bound(passed, max(int(counted.sum()), 1), ACCEPTANCE.confidence),
        worst=None if faults else shown,
        condition=condition,
        warning=description.mpc_warning(robust, evidence.conditions) if passes else "",
    )
    outcome: Record = {"verdict": "pass", "reason": f"No counterexample was found {condition}."}
    if faults:
        start = description.start_of(robust, evidence.conditions.take(np.array([row])))
        reason = reasons.fail_reason(
            faults, origin=abridged(start), worst_ratio=comparison.ratio.max(), condition=condition
        )
        kinds = [fault.kind for fault in faults]
        outcome = {
            "verdict": "fail",
            "reason": reason,
            "faults": kinds,
            "start": start,
            "compared_run": shown,
        }
    elif shortfalls:
        outcome = {"verdict": "unknown", "reason": reasons.unknown_reason(shortfalls[0])}
        rows += [each.requirement for each in shortfalls if each.requirement.key != "mean"]
    violations = np.vstack([comparison.violations, comparison.steady_violations[~comparison.lost]])
    return Verdict(
        cost_ratio=ratio if size else None,
        worst_cost_ratio=comparison.ratio.max(),
        overstep=violations.max(initial=0),
        requirements=rows,
        robust=figures,
        **outcome,
    )


def _requirements(robust: RobustEvaluator, evidence: RobustEvidence) -> list[Requirement]:
    """Returns a row for each requirement that applies to single runs."""
    comparison, baseline = evidence.comparison, robust.baseline
    failed = {kind for kind, figures in comparison.faults.items() if figures.any()}
    if np.isinf(comparison.ratio).any():
        failed.add("worst")

    def row(key: str, *, threshold: float, values: np.ndarray) -> Requirement:
        return Requirement(
            key=key,
            threshold=threshold,
            measured=np.fmax.reduce(values, axis=None, initial=0),
            holds=False if key in failed else None if evidence.unchecked else True,
            condition=description.condition_of(robust),
        )

    rows = [row("worst", threshold=baseline.goal.worst_cost_ratio, values=comparison.ratio)]
    if baseline.model.rows:
        rows.append(row("overstep", threshold=baseline.tolerance, values=comparison.violations))
    if baseline.evaluator.hard.any():
        steady = comparison.steady_violations[~comparison.lost]
        rows.append(row("outside", threshold=baseline.tolerance, values=steady))
    rows.append(row("diverges", threshold=0, values=comparison.faults["diverges"].sum()))
    rows.append(row("restless", threshold=SETTLED, values=comparison.motion))
    if robust.set_points:
        rows.append(row("offset", threshold=ACCEPTANCE.set_point_error, values=comparison.errors))
    if "estimator" in failed:
        distances = comparison.faults["estimator"]
        rows.append(row("estimator", threshold=ACCEPTANCE.steady_state_distance, values=distances))
    return rows


def _shortfalls(evidence: RobustEvidence, sample: int, condition: str) -> list[Shortfall]:
    """Lists the evidence that is missing for a pass."""
    shortfalls = []
    if evidence.unchecked:
        row = too_many("unchecked", allowed=0, found=evidence.unchecked, condition=condition)
        text = (
            f"{evidence.unchecked:,} more runs seem to fail, which is too many to compare with the "
            "MPC. Narrow `uncertain` or the `sample` ranges to where the MPC itself does well"
        )
        shortfalls.append(Shortfall(row, text))
    if sample < ACCEPTANCE.min_sample:
        row = too_few("sample", needed=ACCEPTANCE.min_sample, found=sample, condition=condition)
        shortfalls.append(Shortfall(row, reasons.small_sample(sample)))
    return shortfalls


def _without_baseline(completed: int, *, drawn: int, condition: str) -> Verdict:
    needed = np.ceil(ACCEPTANCE.min_comparable * drawn)
    row = too_few("comparable", needed=needed, found=completed, condition=condition)
    text = (
        f"the MPC itself diverges or becomes infeasible in {drawn - completed} of {drawn} random "
        "runs. Narrow `uncertain` or the `sample` ranges, or soften the constraints"
    )
    reason = reasons.unknown_reason(Shortfall(row, text))
    return Verdict(verdict="unknown", reason=reason, requirements=[row])


def combine_verdicts(nominal: Verdict, robust: Verdict) -> Verdict:
    """Returns the worse of the two verdicts and of each figure, with the requirements of both."""
    update: Record = {
        "robust": robust.robust,
        "excluded": robust.excluded,
        "faults": list(dict.fromkeys(nominal.faults + robust.faults)),
        "requirements": nominal.requirements + robust.requirements,
    }
    for key in ("cost_ratio", "worst_cost_ratio", "overstep"):
        values = [value for each in (nominal, robust) if (value := getattr(each, key)) is not None]
        update[key] = max(values, default=None)
    if nominal.verdict == robust.verdict == "pass":
        update["reason"] = reasons.pass_reason(nominal.model_copy(update=update))
    elif nominal.verdict == robust.verdict:
        update["reason"] = f"{nominal.reason} {robust.reason}"
    elif robust.verdict == "fail" or nominal.verdict == "pass":
        update |= {key: getattr(robust, key) for key in ("verdict", "reason", "start")}
        update["compared_run"] = robust.compared_run or nominal.compared_run
    if robust.robust and (samples := robust.robust.warm_up):
        update["reason"] = f"{update.get('reason', nominal.reason)} {reasons.warm_up(samples)}"
    return nominal.model_copy(update=update)
