"""The verdict on the whole chain, and how it joins that on the controller alone."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.model.constraints import name_of
from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.robust import RobustBatch, RunConditions
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.confidence import success_bound
from manifold_mpc.validation.metrics.verdict import RobustFigures, Verdict, abridged, percent
from manifold_mpc.validation.nominal.compared_run import pair, with_limit
from manifold_mpc.validation.nominal.decision import CONFIDENCE, LEAST_SAMPLE
from manifold_mpc.validation.nominal.falsification import Z
from manifold_mpc.validation.robust import margins
from manifold_mpc.validation.robust.faults import (
    MET,
    RobustComparison,
    compare_output_feedback,
    in_words,
)
from manifold_mpc.validation.robust.runs import RobustEvaluator, RobustSummary
from manifold_mpc.validation.runs.comparison import mean_ratio

_MOST_SUSPECTS, _MOST_BATCHES = 200, 5


@dataclass(frozen=True)
class RobustResult:
    verdict: Verdict
    violations: np.ndarray
    failure_score: float
    worst: RunConditions
    """The runs that were compared, the worst first."""


def validate(
    robust: RobustEvaluator, feedback: FeedbackLaw, numbers: np.ndarray, with_margins: bool
) -> RobustResult:
    """From the random sample, and from the runs with these further numbers."""
    size, extra = (
        len(robust.sample),
        margins.margin_conditions(robust).take(slice(None if with_margins else 0)),
    )
    conditions = robust.sample + robust.simulator.draw(numbers) + extra
    own, count = robust.run(conditions, feedback), size + len(numbers)
    suspects = _suspects(robust, own.take(slice(count)))
    rows = [*range(size), *count + np.flatnonzero(margins.within_range(extra))]

    def examine(*queues: np.ndarray) -> RobustComparison:
        for queue in queues:
            rows.extend(queue[~np.isin(queue, rows)][: 3 + len(rows) // 30].tolist())
        return compare_output_feedback(
            robust, conditions.take(np.array(rows)), own.take(np.array(rows))
        )

    found = examine()
    while not found.failed.any() and not np.isin(suspects[:_MOST_SUSPECTS], rows).all():
        found = examine(suspects)
    above = (own.cost - own.floor)[:count]
    misled = np.argsort(-own.estimation_error[:count])[: count * bool(feedback.estimator)]
    for _ in range(_MOST_BATCHES):
        if found.failed.any():
            break
        before = len(rows)
        found = examine(
            np.argsort(-own.out_of_region[:count]), np.argsort(above), np.argsort(-above), misled
        )
        if not (found.ratio[before:] > (1 + robust.baseline.goal.worst_cost_ratio) / 2).any():
            break
    order, tried = np.lexsort((-found.ratio, ~found.failed)), conditions.take(np.array(rows))
    verdict = _decide(robust, feedback, tried, found, count, int((~np.isin(suspects, rows)).sum()))
    if len(extra) and verdict.robust:
        table = list(margins.margins(robust, extra, own.take(slice(count, None))))
        verdict = verdict.model_copy(
            update={"robust": verdict.robust.model_copy(update={"margins": table})}
        )
    share = float(found.failed[:size].mean() / 10)
    return RobustResult(verdict, found.violations.max(axis=0), share, tried.take(order))


def _suspects(robust: RobustEvaluator, own: RobustSummary) -> np.ndarray:
    """Runs that go wrong in a way that the MPC's random ones do not, the likeliest first."""
    ideal = robust.with_estimator(robust.sample)
    ideal = ideal.take(np.isfinite(ideal.cost))
    if not len(ideal.cost):
        return np.empty(0, int)
    beyond = (own.violations - ideal.violations.max(axis=0)).max(axis=1, initial=0)
    beyond = np.maximum(beyond, own.steady_violations.max(axis=1, initial=0))
    free = ideal.errors[~ideal.near_constraint]
    meets = 2 * (free < MET / 2).sum(axis=0) > len(free)
    missed = np.where(own.near_constraint, 0, own.errors[:, meets].max(axis=1, initial=0))
    not_converging = own.motion * (np.mean(ideal.motion < SETTLED) > 0.5)
    sizes = np.fmax.reduce(
        [beyond / robust.baseline.tolerance, missed / MET, not_converging / SETTLED]
    )
    sizes[np.isinf(own.cost)] = np.inf
    return np.argsort(-sizes, kind="stable")[: (sizes > 1).sum()]


def _decide(
    robust: RobustEvaluator,
    feedback: FeedbackLaw,
    tried: RunConditions,
    found: RobustComparison,
    count: int,
    uncleared: int,
) -> Verdict:
    goal, size = robust.baseline.goal, len(robust.sample)
    random = (np.arange(len(tried)) < size) & found.has_cost_ratio
    if 2 * random.sum() < size and not found.failed.any():
        reason = (
            f"With the sensors and the true plant, the MPC itself loses {size - random.sum()} of "
            f"{size} random runs. Narrow `uncertain` or the `sample` ranges, or soften constraints."
        )
        return Verdict(verdict="unknown", reason=reason)
    ratio, error = np.nan, np.nan
    if random.any():
        least = robust.baseline.cost_scale.min_normalizer
        ratio, error = mean_ratio(found.excess_cost[random], found.normalizer[random], least)
    judged = (np.arange(len(tried)) < size) & ~found.lost
    faults = [(kind, int(sizes.argmax())) for kind, sizes in found.faults.items() if sizes.any()]
    texts = [in_words(robust, found, kind, row) for kind, row in faults]
    if goal.cost_ratio < ratio < np.inf:
        faults.append(("mean", int(found.ratio.argmax())))
        texts.append(
            f"over all runs it costs {ratio:.5g} times the MPC's (the goal: {goal.cost_ratio:g})"
        )
    row = faults[0][1] if faults else int(found.ratio.argmax())
    trial = tried.take(np.array([row]))
    needs_true_state = not found.has_cost_ratio[row] or found.faults["estimator"][row]
    baseline = robust.true_state_mpc if needs_true_state else robust.mpc
    own, ideal = (
        RobustBatch(robust.simulator, trial, each).noisy() for each in (feedback, baseline)
    )
    shown = pair(robust.baseline.evaluator, own.trajectory, ideal.trajectory)
    if faults and faults[0][0] in ("overstep", "outside"):
        limit = int(np.maximum(found.violations, found.steady_violations)[row].argmax())
        shown = with_limit(shown, robust.evaluator, limit, own.references[0])
    figures = RobustFigures(
        runs=count,
        sample=int(random.sum()),
        lost=int(found.lost.sum()),
        cost_ratio=ratio,
        set_point_error=found.errors.max() if robust.set_points else None,
        share_bound=success_bound(
            int((~found.failed[judged]).sum()), max(int(judged.sum()), 1), CONFIDENCE
        ),
        worst=None if faults else shown,
    )
    verdict = Verdict(
        verdict="pass",
        reason="",
        cost_ratio=ratio if random.any() else None,
        worst_cost_ratio=found.ratio.max(),
        overstep=np.maximum(found.violations, found.steady_violations)[~found.lost].max(initial=0),
        robust=figures,
    )
    lead = "With the sensors and the true plant"
    update: Record = {"verdict": "unknown"}
    if faults:
        at = _conditions(robust, trial)
        reason = f"{lead}, from {abridged(at)}, {'. Also, '.join(texts)}."
        update = {
            "verdict": "fail",
            "faults": [k for k, _ in faults],
            "start": at,
            "compared_run": shown,
        }
    elif figures.sample < LEAST_SAMPLE or uncleared:
        reason = (
            f"{lead}, {uncleared:,} more runs look bad, too many to ask the MPC about. Narrow "
            "`uncertain` or the `sample` ranges to where the MPC itself does well."
            if uncleared
            else f"{lead}, only {figures.sample} runs could be compared. Raise `stress.sample`."
        )
    elif ratio + Z * error > goal.cost_ratio:
        reason = (
            f"{lead}, the cost ratio of {ratio:.5g} +- {error:.1g} is too near "
            f"{goal.cost_ratio:g} to call. Raise `stress.sample`."
        )
    else:
        update, reason = (
            {},
            (
                f"{lead}, none of {count:,} noisy runs was found to break it, and it holds "
                f"for at least {percent(figures.share_bound)} of such runs."
                f"{_caveats(robust, tried)}"
            ),
        )
    return verdict.model_copy(update=update | {"reason": reason})


def _conditions(robust: RobustEvaluator, trial: RunConditions) -> str:
    problem, (start, p) = (
        robust.simulator.model.problem,
        robust.simulator.conditions(trial.numbers[0]),
    )
    values = zip(
        [*problem.point, *robust.simulator.settings.uncertain],
        [*start, *trial.constants[0]],
        strict=True,
    )
    later = [
        f"; then {name} = {', '.join(f'{value:.6g}' for value in p[1:, i])}"
        for i, name in enumerate(problem.references if len(p) > 1 else [])
    ]
    return ", ".join(f"{name} = {value:.6g}" for name, value in values) + "".join(later)


def _caveats(robust: RobustEvaluator, tried: RunConditions) -> str:
    """A controller that matches the MPC shares its shortcomings."""
    ideal, baseline, model = robust.with_estimator(tried), robust.baseline, robust.simulator.model
    lost, found = np.isinf(ideal.cost), []
    if lost.any():
        found.append(f"loses the plant in {lost.sum()}")
    broken = ideal.violations[~lost].max(axis=0) * baseline.evaluator.hard
    found += [
        f"oversteps `{name_of(model, model.rows[i])}` by up to {100 * broken[i]:.3g}% of its size"
        for i in np.flatnonzero(broken > baseline.tolerance)
    ]
    if not_converging := (ideal.motion >= SETTLED).sum():
        found.append(f"does not settle in {not_converging}")
    missed = ideal.errors[~lost & ~ideal.near_constraint].max(axis=0, initial=0)
    found += [
        f"rests up to {100 * missed[i]:.3g}% of its range off {robust.set_points[i]}"
        for i in np.flatnonzero(missed > MET)
    ]
    return (
        f" Take care: in the {len(lost)} runs compared, the MPC itself {', and '.join(found)}."
        * bool(found)
    )


def combine_verdicts(alone: Verdict, robust: Verdict) -> Verdict:
    """The worse of the two verdicts, and of each figure."""
    update: Record = {
        "robust": robust.robust,
        "faults": list(dict.fromkeys(alone.faults + robust.faults)),
    }
    for key in ("cost_ratio", "worst_cost_ratio", "overstep"):
        values = [value for each in (alone, robust) if (value := getattr(each, key)) is not None]
        update[key] = max(values, default=None)
    if alone.verdict == robust.verdict:
        update["reason"] = f"{alone.reason} {robust.reason}"
    elif robust.verdict == "fail" or alone.verdict == "pass":
        update |= {key: getattr(robust, key) for key in ("verdict", "reason", "start")}
        update["compared_run"] = robust.compared_run or alone.compared_run
    return alone.model_copy(update=update)
