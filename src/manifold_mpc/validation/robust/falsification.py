"""Choosing the output-feedback runs that are compared with the MPC, to find a counterexample."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.simulation.robust import RunConditions
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, ROBUST
from manifold_mpc.validation.nominal.falsification import is_promising
from manifold_mpc.validation.robust.faults import RobustComparison, compare_output_feedback
from manifold_mpc.validation.robust.runs import RobustEvaluator, RobustSummary


@dataclass(frozen=True)
class RobustEvidence:
    """The runs that were compared with the MPC. The random sample comes first."""

    conditions: RunConditions
    comparison: RobustComparison
    runs: int
    """The number of runs that the controller made, compared or not."""
    unchecked: int
    """The number of runs that seem to fail, but were not compared."""


def falsify(
    robust: RobustEvaluator,
    conditions: RunConditions,
    own: RobustSummary,
    *,
    count: int,
    required: np.ndarray,
    has_estimator: bool,
) -> RobustEvidence:
    """Compares the sample and the `required` runs, and then the worst of the first `count` runs.

    It stops at the first batch with a counterexample.
    """
    searched = own.take(slice(count))
    suspects = _suspects(robust, searched)
    rows = list(dict.fromkeys([*range(len(robust.sample)), *required.tolist()]))

    def compare_more(*rankings: np.ndarray) -> RobustComparison:
        for ranking in rankings:
            size = ROBUST.batch_size + len(rows) // ROBUST.batch_divisor
            rows.extend(ranking[~np.isin(ranking, rows)][:size].tolist())
        chosen = np.array(rows)
        return compare_output_feedback(robust, conditions.take(chosen), own.take(chosen))

    comparison = compare_more()
    while not comparison.failed.any() and not np.isin(suspects[: ROBUST.max_suspects], rows).all():
        comparison = compare_more(suspects)
    cost = searched.cost - searched.floor
    rankings = [np.argsort(-searched.out_of_region), np.argsort(cost), np.argsort(-cost)]
    if has_estimator:
        rankings.append(np.argsort(-searched.estimation_error))
    for _ in range(ROBUST.max_batches):
        if comparison.failed.any():
            break
        before = len(rows)
        comparison = compare_more(*rankings)
        if not is_promising(comparison.ratio[before:], robust.baseline.goal):
            break
    unchecked = int((~np.isin(suspects, rows)).sum())
    return RobustEvidence(conditions.take(np.array(rows)), comparison, count, unchecked)


def _suspects(robust: RobustEvaluator, own: RobustSummary) -> np.ndarray:
    """Ranks the runs that go wrong in a way that the MPC's random ones do not, the worst first.

    Hard constraints are left to `check_constraints`.
    """
    mpc = robust.with_estimator(robust.sample)
    mpc = mpc.take(np.isfinite(mpc.cost))
    if not len(mpc.cost):
        return np.empty(0, int)
    violation = (own.violations - mpc.violations.max(axis=0))[:, ~robust.evaluator.hard]
    violation = np.hstack([violation, own.steady_violations]).max(axis=1, initial=0)
    mpc_errors = mpc.errors[~mpc.near_constraint]
    mostly_met = 2 * (mpc_errors < ACCEPTANCE.mpc_set_point_error).sum(axis=0) > len(mpc_errors)
    error = np.where(own.near_constraint, 0, own.errors[:, mostly_met].max(axis=1, initial=0))
    mostly_settles = np.mean(mpc.motion < SETTLED) > 0.5
    motion = own.motion if mostly_settles else np.zeros(len(own.motion))
    severity = np.fmax.reduce(
        [
            violation / robust.baseline.tolerance,
            error / ACCEPTANCE.set_point_error,
            motion / SETTLED,
        ]
    )
    severity[np.isinf(own.cost)] = np.inf
    return np.argsort(-severity, kind="stable")[: (severity > 1).sum()]
