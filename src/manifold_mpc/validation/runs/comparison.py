"""A controller's runs beside the MPC's, from the starts that both ran from."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.runs import Trace
from manifold_mpc.validation.metrics.cost_scale import without_ill_gotten_gains
from manifold_mpc.validation.runs.baseline import Reference
from manifold_mpc.validation.runs.monte_carlo import Outcomes


@dataclass(frozen=True)
class Comparison:
    """One row a start. Those from which the MPC itself is lost are left out."""

    starts: np.ndarray
    extra: np.ndarray
    """The cost above the MPC's."""
    divisor: np.ndarray
    """The MPC's cost above the floor."""
    ratio: np.ndarray
    oversteps: np.ndarray
    """(starts, rows), as far as they count against the controller."""
    mpc_settled: np.ndarray
    restless: np.ndarray
    """The MPC settles, and the controller does not."""
    mpc_end: np.ndarray
    failed: np.ndarray

    @property
    def overstep(self) -> np.ndarray:
        return self.oversteps.max(axis=1, initial=0)


def compare(reference: Reference, own: Outcomes, starts: list[int]) -> Comparison:
    """Where the MPC breaks a limit too, only the rest counts, and of a soft one only its price."""
    accountant, goal, yardstick = reference.accountant, reference.goal, reference.yardstick
    rows = np.array([start for start in starts if not reference[start].lost], int)
    ideals = [reference[start] for start in rows.tolist()]
    trace = Trace.joined([ideal.trace for ideal in ideals], reference.steps)
    theirs, mpc_cost = np.array([i.oversteps for i in ideals]), np.array([i.cost for i in ideals])
    ended, cost = np.isnan(own.motion[rows]), own.cost[rows]
    for k in np.flatnonzero(ended | (own.oversteps[rows] > reference.allowed).any(axis=1)):
        longer = reference.lasting(int(rows[k]), int(own.steps[rows[k]]))
        theirs[k] = longer.oversteps
        cost[k] = np.inf if ended[k] and not longer.lost else cost[k]
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(own.oversteps[rows] - theirs, 0)
    beyond = np.where(accountant.hard & ~accountant.at_end, beyond, 0.0)
    oversteps = np.where(theirs <= reference.allowed, own.oversteps[rows], beyond)
    broke = oversteps.max(axis=1, initial=0) > reference.allowed
    cost = without_ill_gotten_gains(cost, mpc_cost, broke)
    floor = yardstick.floor(reference.p[rows], trace)
    ratio, settled = yardstick.ratios(cost, mpc_cost, floor), np.array([i.settled for i in ideals])
    restless = settled & ~(own.motion[rows] < steady_state.SETTLED)
    return Comparison(
        starts=rows,
        extra=cost - mpc_cost,
        divisor=mpc_cost - floor,
        ratio=ratio,
        oversteps=oversteps,
        mpc_settled=settled,
        restless=restless,
        mpc_end=trace.x[:, -1],
        failed=broke | restless | ~(ratio <= goal.worst_cost_ratio),
    )


def mean_ratio(extra: np.ndarray, divisor: np.ndarray, least: float) -> tuple[float, float]:
    """The ratio of the summed costs of a random sample, and its standard error."""
    mean = max(divisor.mean(), least)
    share = extra.mean() / mean
    if not np.isfinite(share) or len(extra) < 2:
        return float(1 + share), np.inf
    return float(1 + share), float((extra - share * divisor).std(ddof=1) / mean / len(extra) ** 0.5)
