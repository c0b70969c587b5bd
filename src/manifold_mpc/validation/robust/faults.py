"""What is wrong with runs of the whole chain, beside the MPC's in the same conditions."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.model.constraints import name_of
from manifold_mpc.simulation.robust import Trials
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.cost_scale import without_ill_gotten_gains
from manifold_mpc.validation.robust.runs import Chain, Runs

MET = 1e-3  # of its range: a set point is met
_POOR_ESTIMATE = 0.01  # of a state's range, after the noise has stopped
_OTHER_STEADY_STATE = 0.05  # of a state's range; a sensor's small bias stays below this


@dataclass(frozen=True)
class Beside:
    """One row a run. Nothing counts against a controller where the MPC itself is `lost`."""

    lost: np.ndarray
    """The MPC loses the run, even when it is given the true state."""
    has_cost_ratio: np.ndarray
    """The MPC behind the estimator kept the plant. Only its cost is a fair measure."""
    extra: np.ndarray
    divisor: np.ndarray
    ratio: np.ndarray
    oversteps: np.ndarray
    lasting: np.ndarray
    errors: np.ndarray
    """Of the set points that the MPC meets."""
    faults: dict[str, np.ndarray]
    """By kind, the gravest first: each run's figure if it is at fault, and zero if not."""

    @property
    def failed(self) -> np.ndarray:
        return np.any(list(self.faults.values()), axis=0)


def beside(chain: Chain, trials: Trials, own: Runs) -> Beside:
    """Noise makes the MPC break hard limits too. Then only what goes beyond that counts.

    To stay outside of one without any noise is a fault, whatever the MPC does. A failure of the
    estimator is no excuse either, although the MPC behind that estimator shares it.
    """
    reference, estimated = chain.reference, chain.ideal(trials)
    informed = _with_true_state(chain, trials, own, estimated)
    has_cost_ratio = np.isfinite(estimated.cost)
    ideal = estimated.replaced(~has_cost_ratio, informed.take(~has_cost_ratio))
    lost = np.isinf(ideal.cost)
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(own.oversteps - ideal.oversteps, 0) * reference.accountant.hard
        oversteps = np.where(ideal.oversteps <= reference.allowed, own.oversteps, beyond)
        oversteps[lost] = 0
        overstep = oversteps.max(axis=1, initial=0)
        cost = without_ill_gotten_gains(own.cost, ideal.cost, overstep > reference.allowed)
        ratio = np.where(
            has_cost_ratio,
            reference.yardstick.ratios(cost, ideal.cost, ideal.floor),
            np.where(np.isinf(own.cost) & ~lost, np.inf, 1),
        )
        extra = cost - ideal.cost
    settled = ideal.motion < SETTLED
    errors = np.nan_to_num(own.errors) * ((ideal.errors < MET / 2) & settled[:, None])
    error, finite = errors.max(axis=1, initial=0), np.isfinite(ratio)
    lasting = own.lasting.max(axis=1, initial=0)
    should_settle = settled | (informed.motion < SETTLED)
    faults = {
        "diverges": 1.0 * ~finite,
        "overstep": np.where(overstep > reference.allowed, overstep, 0),
        "outside": np.where(~lost & (lasting > reference.allowed), lasting, 0),
        "restless": np.where(should_settle & (own.motion >= SETTLED), own.motion, 0),
        "estimator": _wrong_steady_state(chain, own, estimated, informed),
        "offset": np.where(error > MET, error, 0),
        "worst": np.where(finite & (ratio > reference.goal.worst_cost_ratio), ratio, 0),
    }
    return Beside(
        lost=lost,
        has_cost_ratio=has_cost_ratio,
        extra=extra,
        divisor=ideal.cost - ideal.floor,
        ratio=ratio,
        oversteps=oversteps,
        lasting=own.lasting,
        errors=errors,
        faults=faults,
    )


def _with_true_state(chain: Chain, trials: Trials, own: Runs, estimated: Runs) -> Runs:
    """The MPC's runs, made again with the true state wherever the estimator may have failed."""
    both_unsettled = (own.motion >= SETTLED) & (estimated.motion >= SETTLED)
    both_miss = ((own.errors > MET) & (estimated.errors > MET)).any(axis=1)
    doubtful = (
        np.isinf(estimated.cost)
        | both_unsettled
        | both_miss
        | (own.estimation_error > _POOR_ESTIMATE)
    )
    if chain.mpc.estimator is None or not doubtful.any():
        return estimated
    return estimated.replaced(doubtful, chain.with_true_state(trials.take(doubtful)))


def _wrong_steady_state(chain: Chain, own: Runs, estimated: Runs, informed: Runs) -> np.ndarray:
    """How far each run settles from the MPC's with the true state, if the estimator is the cause.

    With a wrong model the estimator's steady state may be the better one, which is no fault.
    """

    def distance(runs: Runs) -> np.ndarray:
        apart = chain.bench.model.apart(runs.final_state, informed.final_state)
        return np.abs(apart / chain.accountant.watched).max(axis=1)

    shared = np.isinf(estimated.cost) | (distance(estimated) > _OTHER_STEADY_STATE)
    settled = (own.motion < SETTLED) & (informed.motion < SETTLED)
    worse = (distance(own) > _OTHER_STEADY_STATE) & (own.final_cost > informed.final_cost)
    return np.where(shared & settled & worse, distance(own), 0)


def in_words(chain: Chain, found: Beside, kind: str, row: int) -> str:
    model, goal, size = chain.bench.model, chain.reference.goal, found.faults[kind][row]
    if kind == "overstep":
        limit = name_of(model, model.rows[found.oversteps[row].argmax()])
        return (
            f"it oversteps `{limit}` by {100 * size:.3g}% of that limit's size more than the MPC "
            f"(the goal: {100 * goal.overstep:g}%)"
        )
    if kind == "outside":
        limit = name_of(model, model.rows[found.lasting[row].argmax()])
        return f"it stays outside of `{limit}` by {100 * size:.3g}% of that limit's size"
    if kind == "offset":
        name = chain.set_points[found.errors[row].argmax()]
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
