"""Comparing output-feedback runs with the MPC's in the same conditions, to find their faults."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.model.constraints import name_of
from manifold_mpc.simulation.robust import RunConditions
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics import reasons
from manifold_mpc.validation.metrics.cost_scale import without_credit_for_violations
from manifold_mpc.validation.metrics.reasons import Fault, share
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, ROBUST
from manifold_mpc.validation.robust.constraints import check_constraints
from manifold_mpc.validation.robust.runs import RobustEvaluator, RobustSummary


@dataclass(frozen=True)
class RobustComparison:
    """One row a run. Only hard constraints count where the MPC itself is `lost`."""

    lost: np.ndarray
    """The MPC diverges or becomes infeasible, even with state feedback."""
    has_cost_ratio: np.ndarray
    """The MPC completes the run with the estimator. Only that cost is a fair measure."""
    excess_cost: np.ndarray
    normalizer: np.ndarray
    ratio: np.ndarray
    violations: np.ndarray
    """(runs, constraints), as far as they count against the controller."""
    steady_violations: np.ndarray
    motion: np.ndarray
    """The motion at the end of the runs in which the MPC settles, and zero in the others."""
    errors: np.ndarray
    """(runs, set points): the errors of those that the MPC meets, and zero for the others."""
    faults: dict[str, np.ndarray]
    """By kind, the gravest first: each run's figure if it is at fault, and zero if not."""

    @property
    def failed(self) -> np.ndarray:
        return np.any(list(self.faults.values()), axis=0)


def compare_output_feedback(
    robust: RobustEvaluator, conditions: RunConditions, own: RobustSummary
) -> RobustComparison:
    """Compares the controller's runs, `own`, with the MPC's.

    A hard constraint must hold even where this MPC violates it, unless the run is excluded. A
    failure of the estimator is a fault too, although the MPC with that estimator shares it.
    """
    baseline, tolerance = robust.baseline, robust.baseline.tolerance
    estimated = robust.with_estimator(conditions)
    informed = _with_true_state(robust, conditions, own, estimated)
    has_cost_ratio = np.isfinite(estimated.cost)
    mpc = estimated.replaced(~has_cost_ratio, informed.take(~has_cost_ratio))
    lost = np.isinf(mpc.cost)
    with np.errstate(invalid="ignore"):
        soft = np.where((mpc.violations <= tolerance) & ~lost[:, None], own.violations, 0)
        hard = check_constraints(robust, conditions, own.violations).violations
        violations = np.where(baseline.evaluator.hard, hard, soft)
        violation = violations.max(axis=1, initial=0)
        cost = without_credit_for_violations(own.cost, mpc.cost, violation > tolerance)
        ratio = np.where(
            has_cost_ratio,
            baseline.cost_scale.ratios(cost, mpc.cost, mpc.floor, _tuned(robust, conditions)),
            np.where(np.isinf(own.cost) & ~lost, np.inf, 1),
        )
        excess_cost = cost - mpc.cost
    settled = mpc.motion < SETTLED
    mpc_meets = (mpc.errors < ACCEPTANCE.mpc_set_point_error) & settled[:, None]
    errors = np.where(mpc_meets, np.nan_to_num(own.errors), 0)
    should_settle = (settled | (informed.motion < SETTLED)) & (not baseline.settling_is_chance)
    motion = np.where(should_settle, own.motion, 0)
    steady_violation = np.where(lost, 0, own.steady_violations.max(axis=1, initial=0))
    finite = np.isfinite(ratio)
    return RobustComparison(
        lost=lost,
        has_cost_ratio=has_cost_ratio,
        excess_cost=excess_cost,
        normalizer=mpc.cost - mpc.floor,
        ratio=ratio,
        violations=violations,
        steady_violations=own.steady_violations,
        motion=motion,
        errors=errors,
        faults={
            "diverges": np.where(finite, 0.0, 1.0),
            "overstep": _above(violation, tolerance),
            "outside": _above(steady_violation, tolerance),
            "restless": np.where(motion >= SETTLED, motion, 0),
            "estimator": _wrong_steady_state(robust, own, estimated, informed),
            "offset": _above(errors.max(axis=1, initial=0), ACCEPTANCE.set_point_error),
            "worst": _above(np.where(finite, ratio, 0), baseline.goal.worst_cost_ratio),
        },
    )


def _above(values: np.ndarray, threshold: float) -> np.ndarray:
    return np.where(values > threshold, values, 0)


def _tuned(robust: RobustEvaluator, conditions: RunConditions) -> np.ndarray | None:
    """Returns each run's first references and parameters, if tunable constants are among them."""
    simulator = robust.simulator
    if not (simulator.model.problem.tunable and len(conditions)):
        return None
    return np.array([simulator.conditions(number)[1][0] for number in conditions.numbers])


def _with_true_state(
    robust: RobustEvaluator, conditions: RunConditions, own: RobustSummary, estimated: RobustSummary
) -> RobustSummary:
    """Repeats the MPC's runs with state feedback wherever the estimator may have failed."""
    allowed = ACCEPTANCE.set_point_error
    both_unsettled = (own.motion >= SETTLED) & (estimated.motion >= SETTLED)
    both_miss = ((own.errors > allowed) & (estimated.errors > allowed)).any(axis=1)
    poor_estimate = own.estimation_error > ROBUST.poor_estimate
    doubtful = np.isinf(estimated.cost) | both_unsettled | both_miss | poor_estimate
    if robust.mpc.estimator is None or not doubtful.any():
        return estimated
    return estimated.replaced(doubtful, robust.with_true_state(conditions.take(doubtful)))


def _wrong_steady_state(
    robust: RobustEvaluator, own: RobustSummary, estimated: RobustSummary, informed: RobustSummary
) -> np.ndarray:
    """Returns how far each run settles from the state-feedback MPC, if the estimator is the cause.

    With model mismatch the estimator's steady state may be the better one, which is no fault.
    """

    def distance(runs: RobustSummary) -> np.ndarray:
        apart = robust.simulator.model.apart(runs.final_state, informed.final_state)
        return np.abs(apart / robust.evaluator.relevant_ranges).max(axis=1)

    far = ACCEPTANCE.steady_state_distance
    shared = np.isinf(estimated.cost) | (distance(estimated) > far)
    settled = (own.motion < SETTLED) & (informed.motion < SETTLED)
    worse = (distance(own) > far) & (own.final_cost > informed.final_cost)
    return np.where(shared & settled & worse, distance(own), 0)


def list_faults(robust: RobustEvaluator, comparison: RobustComparison) -> list[Fault]:
    """Describes each kind of fault by its worst run, the gravest kind first."""
    return [
        _describe(robust, comparison, kind, int(figures.argmax()))
        for kind, figures in comparison.faults.items()
        if figures.any()
    ]


def _describe(robust: RobustEvaluator, comparison: RobustComparison, kind: str, row: int) -> Fault:
    model, goal, figure = robust.simulator.model, robust.baseline.goal, comparison.faults[kind][row]
    if kind in ("overstep", "outside"):
        transient = kind == "overstep"
        violations = comparison.violations if transient else comparison.steady_violations
        index = int(violations[row].argmax())
        text = reasons.violation(
            name_of(model, model.rows[index]),
            amount=figure,
            size=robust.evaluator.sizes[index],
            goal=goal,
            beyond_mpc=False,
        )
        return Fault(kind, row, text if transient else f"even at steady state {text}", index)
    if kind == "offset":
        index = int(comparison.errors[row].argmax())
        text = (
            f"the controller misses the set point `{robust.set_points[index]}` by {share(figure)} "
            "of its range at steady state, although the MPC reaches it"
        )
        return Fault(kind, row, text, index)
    texts = {
        "estimator": f"the closed loop settles {share(figure)} of a state's range away from the "
        "MPC with state feedback, and at a higher cost, so the estimator or a sensor is at fault",
        "diverges": reasons.DIVERGES,
        "restless": reasons.not_converging(figure),
        "worst": reasons.worst_cost(figure, goal),
    }
    return Fault(kind, row, texts[kind])
