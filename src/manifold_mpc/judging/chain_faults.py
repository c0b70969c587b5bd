"""What is wrong with runs of the whole chain, beside the MPC's in the same conditions."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.judging.chain_runs import Chain, Runs
from manifold_mpc.judging.yardstick import without_ill_gotten_gains
from manifold_mpc.mpc.limits import name_of
from manifold_mpc.simulation.rest import SETTLED

MET = 1e-3  # of its range: a set point is met


@dataclass(frozen=True)
class Beside:
    """One row a run. Nothing counts against a controller where the MPC itself is `lost`."""

    lost: np.ndarray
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


def beside(chain: Chain, own: Runs, ideal: Runs) -> Beside:
    """Noise makes the MPC break hard limits too. Then only what goes beyond that counts.

    To stay outside of one without any noise is a fault, whatever the MPC does.
    """
    reference, lost = chain.reference, np.isinf(ideal.cost)
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(own.oversteps - ideal.oversteps, 0) * reference.accountant.hard
        oversteps = np.where(ideal.oversteps <= reference.allowed, own.oversteps, beyond)
        oversteps[lost] = 0
        overstep = oversteps.max(axis=1, initial=0)
        cost = without_ill_gotten_gains(own.cost, ideal.cost, overstep > reference.allowed)
        ratio = np.where(lost, 1, reference.yardstick.ratios(cost, ideal.cost, ideal.floor))
        extra = cost - ideal.cost
    settled = ideal.motion < SETTLED
    errors = np.nan_to_num(own.errors) * ((ideal.errors < MET / 2) & settled[:, None])
    error, finite = errors.max(axis=1, initial=0), np.isfinite(ratio)
    lasting = own.lasting.max(axis=1, initial=0)
    faults = {
        "diverges": 1.0 * ~finite,
        "overstep": np.where(overstep > reference.allowed, overstep, 0),
        "outside": np.where(~lost & (lasting > reference.allowed), lasting, 0),
        "restless": np.where(settled & (own.motion >= SETTLED), own.motion, 0),
        "offset": np.where(error > MET, error, 0),
        "worst": np.where(finite & (ratio > reference.goal.worst_cost_ratio), ratio, 0),
    }
    return Beside(
        lost, extra, ideal.cost - ideal.floor, ratio, oversteps, own.lasting, errors, faults
    )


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
        "diverges": "it diverges where the MPC does not",
        "restless": f"it still moves by {100 * size:.3g}% of a state's range where the MPC settles",
        "worst": f"a run costs {size:.4g} times the MPC's (the goal: {goal.worst_cost_ratio:g})",
    }[kind]
