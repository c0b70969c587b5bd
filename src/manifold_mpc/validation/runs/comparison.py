"""A controller's runs beside the MPC's, from the starts that both ran from."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.metrics.cost_scale import without_credit_for_violations
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary


@dataclass(frozen=True)
class Comparison:
    """One row a start. Those from which the MPC itself is lost are left out."""

    indices: np.ndarray
    excess_cost: np.ndarray
    """The cost above the MPC's."""
    normalizer: np.ndarray
    """The MPC's cost above the floor."""
    ratio: np.ndarray
    violations: np.ndarray
    """(starts, rows), as far as they count against the controller."""
    mpc_settled: np.ndarray
    not_converging: np.ndarray
    """The MPC settles, and the controller does not."""
    mpc_final_state: np.ndarray
    failed: np.ndarray

    @property
    def max_violation(self) -> np.ndarray:
        return self.violations.max(axis=1, initial=0)


def compare(baseline: MPCBaseline, own: RolloutSummary, starts: list[int]) -> Comparison:
    """Where the MPC breaks a limit too, only the rest counts, and of a soft one only its price."""
    evaluator, goal, cost_scale = baseline.evaluator, baseline.goal, baseline.cost_scale
    rows = np.array([start for start in starts if not baseline[start].lost], int)
    ideals = [baseline[start] for start in rows.tolist()]
    trajectory = Trajectory.joined([ideal.trajectory for ideal in ideals], baseline.steps)
    theirs, mpc_cost = np.array([i.violations for i in ideals]), np.array([i.cost for i in ideals])
    ended, cost = np.isnan(own.motion[rows]), own.cost[rows]
    for k in np.flatnonzero(ended | (own.violations[rows] > baseline.tolerance).any(axis=1)):
        longer = baseline.rollout_for(int(rows[k]), int(own.steps[rows[k]]))
        theirs[k] = longer.violations
        cost[k] = np.inf if ended[k] and not longer.lost else cost[k]
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(own.violations[rows] - theirs, 0)
    beyond = np.where(evaluator.hard & ~evaluator.at_end, beyond, 0.0)
    violations = np.where(theirs <= baseline.tolerance, own.violations[rows], beyond)
    broke = violations.max(axis=1, initial=0) > baseline.tolerance
    cost = without_credit_for_violations(cost, mpc_cost, broke)
    floor = cost_scale.floor(baseline.p[rows], trajectory)
    ratio, settled = cost_scale.ratios(cost, mpc_cost, floor), np.array([i.settled for i in ideals])
    not_converging = settled & ~(own.motion[rows] < steady_state.SETTLED)
    return Comparison(
        indices=rows,
        excess_cost=cost - mpc_cost,
        normalizer=mpc_cost - floor,
        ratio=ratio,
        violations=violations,
        mpc_settled=settled,
        not_converging=not_converging,
        mpc_final_state=trajectory.x[:, -1],
        failed=broke | not_converging | ~(ratio <= goal.worst_cost_ratio),
    )


def mean_ratio(
    excess_cost: np.ndarray, normalizer: np.ndarray, least: float
) -> tuple[float, float]:
    """The ratio of the summed costs of a random sample, and its standard error."""
    mean = max(normalizer.mean(), least)
    share = excess_cost.mean() / mean
    if not np.isfinite(share) or len(excess_cost) < 2:
        return float(1 + share), np.inf
    return float(1 + share), float(
        (excess_cost - share * normalizer).std(ddof=1) / mean / len(excess_cost) ** 0.5
    )
