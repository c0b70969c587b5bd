"""Choosing the output-feedback runs that are compared with the MPC, to find a counterexample."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.seeds import generator
from manifold_mpc.simulation.robust import RunConditions
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.mean_cost import MeanCost, estimate_mean_cost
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
    mean_cost: MeanCost | None
    """None if the MPC completes no run of the random sample."""


def falsify(
    robust: RobustEvaluator,
    conditions: RunConditions,
    own: RobustSummary,
    *,
    count: int,
    required: np.ndarray,
    has_estimator: bool,
    decide_mean: bool,
) -> RobustEvidence:
    """Compares the sample and the `required` runs, and then the worst of the first `count` runs.

    It stops at the first batch with a counterexample. With `decide_mean`, it also compares as many
    random runs as the bound on the mean cost ratio needs.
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
    for _ in range(ROBUST.max_batches if decide_mean else ROBUST.training_batches):
        if comparison.failed.any():
            break
        before = len(rows)
        comparison = compare_more(*rankings)
        if not is_promising(comparison.ratio[before:], robust.baseline.goal):
            break

    def compare_costs(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows.extend(np.setdiff1d(indices, rows).tolist())
        found = compare_output_feedback(robust, conditions.take(indices), own.take(indices))
        costs = np.where(found.has_cost_ratio, [found.excess_cost, found.normalizer], np.nan)
        return costs[0], costs[1]

    sample, mean_cost = np.arange(len(robust.sample)), None
    if comparison.has_cost_ratio[sample].any():
        costs = np.full(len(conditions), np.nan)
        costs[:count] = np.where(robust.at_corner(conditions.numbers[:count]), np.nan, cost)
        costs[np.array(rows)[~comparison.has_cost_ratio]] = np.nan
        mean_cost = estimate_mean_cost(
            costs,
            sample,
            compare_costs,
            goal=robust.baseline.goal,
            least=robust.baseline.cost_scale.min_normalizer,
            rng=generator(0, "mean cost") if decide_mean and not comparison.failed.any() else None,
        )
        comparison = compare_more()
    unchecked = int((~np.isin(suspects, rows)).sum())
    return RobustEvidence(conditions.take(np.array(rows)), comparison, count, unchecked, mean_cost)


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
