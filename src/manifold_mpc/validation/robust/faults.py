"""What is wrong with runs of the whole chain, beside the MPC's in the same conditions."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.model.constraints import name_of
from manifold_mpc.simulation.robust import RunConditions
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.cost_scale import without_credit_for_violations
from manifold_mpc.validation.robust.runs import RobustEvaluator, RobustSummary

MET = 1e-3  # of its range: a set point is met
_POOR_ESTIMATE = 0.01  # of a state's range, after the noise has stopped
_OTHER_STEADY_STATE = 0.05  # of a state's range; a sensor's small bias stays below this


@dataclass(frozen=True)
class RobustComparison:
    """One row a run. Nothing counts against a controller where the MPC itself is `lost`."""

    lost: np.ndarray
    """The MPC loses the run, even when it is given the true state."""
    has_cost_ratio: np.ndarray
    """The MPC behind the estimator kept the plant. Only its cost is a fair measure."""
    excess_cost: np.ndarray
    normalizer: np.ndarray
    ratio: np.ndarray
    violations: np.ndarray
    steady_violations: np.ndarray
    errors: np.ndarray
    """Of the set points that the MPC meets."""
    faults: dict[str, np.ndarray]
    """By kind, the gravest first: each run's figure if it is at fault, and zero if not."""

    @property
    def failed(self) -> np.ndarray:
        return np.any(list(self.faults.values()), axis=0)


def compare_output_feedback(
    robust: RobustEvaluator, conditions: RunConditions, own: RobustSummary
) -> RobustComparison:
    """Noise makes the MPC break hard limits too. Then only what goes beyond that counts.

    To stay outside of one without any noise is a fault, whatever the MPC does. A failure of the
    estimator is no excuse either, although the MPC behind that estimator shares it.
    """
    baseline, estimated = robust.baseline, robust.with_estimator(conditions)
    informed = _with_true_state(robust, conditions, own, estimated)
    has_cost_ratio = np.isfinite(estimated.cost)
    ideal = estimated.replaced(~has_cost_ratio, informed.take(~has_cost_ratio))
    lost = np.isinf(ideal.cost)
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(own.violations - ideal.violations, 0) * baseline.evaluator.hard
        violations = np.where(ideal.violations <= baseline.tolerance, own.violations, beyond)
        violations[lost] = 0
        overstep = violations.max(axis=1, initial=0)
        cost = without_credit_for_violations(own.cost, ideal.cost, overstep > baseline.tolerance)
        ratio = np.where(
            has_cost_ratio,
            baseline.cost_scale.ratios(cost, ideal.cost, ideal.floor),
            np.where(np.isinf(own.cost) & ~lost, np.inf, 1),
        )
        excess_cost = cost - ideal.cost
    settled = ideal.motion < SETTLED
    errors = np.nan_to_num(own.errors) * ((ideal.errors < MET / 2) & settled[:, None])
    error, finite = errors.max(axis=1, initial=0), np.isfinite(ratio)
    steady_violations = own.steady_violations.max(axis=1, initial=0)
    should_settle = settled | (informed.motion < SETTLED)
    faults = {
        "diverges": 1.0 * ~finite,
        "overstep": np.where(overstep > baseline.tolerance, overstep, 0),
        "outside": np.where(~lost & (steady_violations > baseline.tolerance), steady_violations, 0),
        "restless": np.where(should_settle & (own.motion >= SETTLED), own.motion, 0),
        "estimator": _wrong_steady_state(robust, own, estimated, informed),
        "offset": np.where(error > MET, error, 0),
        "worst": np.where(finite & (ratio > baseline.goal.worst_cost_ratio), ratio, 0),
    }
    return RobustComparison(
        lost=lost,
        has_cost_ratio=has_cost_ratio,
        excess_cost=excess_cost,
        normalizer=ideal.cost - ideal.floor,
        ratio=ratio,
        violations=violations,
        steady_violations=own.steady_violations,
        errors=errors,
        faults=faults,
    )


def _with_true_state(
    robust: RobustEvaluator, conditions: RunConditions, own: RobustSummary, estimated: RobustSummary
) -> RobustSummary:
    """The MPC's runs, made again with the true state wherever the estimator may have failed."""
    both_unsettled = (own.motion >= SETTLED) & (estimated.motion >= SETTLED)
    both_miss = ((own.errors > MET) & (estimated.errors > MET)).any(axis=1)
    doubtful = (
        np.isinf(estimated.cost)
        | both_unsettled
        | both_miss
        | (own.estimation_error > _POOR_ESTIMATE)
    )
    if robust.mpc.estimator is None or not doubtful.any():
        return estimated
    return estimated.replaced(doubtful, robust.with_true_state(conditions.take(doubtful)))


def _wrong_steady_state(
    robust: RobustEvaluator, own: RobustSummary, estimated: RobustSummary, informed: RobustSummary
) -> np.ndarray:
    """How far each run settles from the MPC's with the true state, if the estimator is the cause.

    With a wrong model the estimator's steady state may be the better one, which is no fault.
    """

    def distance(runs: RobustSummary) -> np.ndarray:
        apart = robust.simulator.model.apart(runs.final_state, informed.final_state)
        return np.abs(apart / robust.evaluator.relevant_ranges).max(axis=1)

    shared = np.isinf(estimated.cost) | (distance(estimated) > _OTHER_STEADY_STATE)
    settled = (own.motion < SETTLED) & (informed.motion < SETTLED)
    worse = (distance(own) > _OTHER_STEADY_STATE) & (own.final_cost > informed.final_cost)
    return np.where(shared & settled & worse, distance(own), 0)


def in_words(robust: RobustEvaluator, found: RobustComparison, kind: str, row: int) -> str:
    model, goal, size = robust.simulator.model, robust.baseline.goal, found.faults[kind][row]
    if kind == "overstep":
        limit = name_of(model, model.rows[found.violations[row].argmax()])
        return (
            f"it oversteps `{limit}` by {100 * size:.3g}% of that limit's size more than the MPC "
            f"(the goal: {100 * goal.overstep:g}%)"
        )
    if kind == "outside":
        limit = name_of(model, model.rows[found.steady_violations[row].argmax()])
        return f"it stays outside of `{limit}` by {100 * size:.3g}% of that limit's size"
    if kind == "offset":
        name = robust.set_points[found.errors[row].argmax()]
        return (
            f"it rests {100 * size:.3g}% of its range off the set point {name}, which the MPC meets"
        )
    return {
        "estimator": f"it settles {100 * size:.3g}% of a state's range away from where the MPC "
        "does when it is given the true state, and at a higher cost, so the estimator or a sensor "
        "is at fault",
        "diverges": "it diverges where the MPC does not",
        "restless": f"it still moves by {100 * size:.3g}% of a state's range where the MPC settles",
        "worst": f"a run costs {size:.4g} times the MPC's (the goal: {goal.worst_cost_ratio:g})",
    }[kind]
