"""Comparing a controller's runs with the MPC's from the same initial states."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.long_runs.tuning import ORBIT
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.metrics.cost_scale import without_credit_for_violations
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary


@dataclass(frozen=True)
class Comparison:
    """One row for each initial state. Those that the MPC baseline sets aside are left out."""

    indices: np.ndarray
    """The index of each run's initial state in the test set."""
    excess_cost: np.ndarray
    """The cost above the MPC's."""
    normalizer: np.ndarray
    """The MPC's cost above the floor."""
    ratio: np.ndarray
    on_average: np.ndarray
    """Whether the excess is that of the orbit on which the run ends."""
    violations: np.ndarray
    """(runs, constraints), as far as they count against the controller."""
    mpc_settled: np.ndarray
    not_converging: np.ndarray
    """The MPC settles, and the controller does not."""
    mpc_final_state: np.ndarray
    failed: np.ndarray

    @property
    def max_violation(self) -> np.ndarray:
        """The largest violation in each run, as a share of that constraint's size."""
        return self.violations.max(axis=1, initial=0)


def compare(baseline: MPCBaseline, own: RolloutSummary, starts: list[int]) -> Comparison:
    """Compares the controller's runs, `own`, with the MPC's at the indices `starts`.

    Where the MPC violates a hard constraint too, only what goes beyond that counts. Where it
    violates a soft one, only the slack penalty does.
    """
    evaluator, goal, cost_scale = baseline.evaluator, baseline.goal, baseline.cost_scale
    rows = np.array([index for index in starts if not baseline[index].lost], int)
    mpc_runs = [baseline[index] for index in rows.tolist()]
    trajectory = Trajectory.joined([run.trajectory for run in mpc_runs], baseline.steps)
    mpc_violations = np.array([run.violations for run in mpc_runs])
    mpc_cost = np.array([run.cost for run in mpc_runs])
    given_up = np.isnan(own.motion[rows])
    cost, on_average = own.cost[rows], np.zeros(len(rows), bool)
    if evaluator.averages:
        # The orbit on which a run ends counts for a whole run's length, if that is worse.
        average, uncertainty = np.transpose([run.average_cost for run in mpc_runs])
        allowance = ORBIT.allowance * np.maximum(uncertainty, baseline.usual_uncertainty)
        surplus = baseline.steps * (own.average_cost[rows] - average - allowance)
        on_average = surplus > np.maximum(cost - mpc_cost, 0)
        cost = np.where(on_average, mpc_cost + surplus, cost)
    for k in np.flatnonzero(given_up | (own.violations[rows] > baseline.tolerance).any(axis=1)):
        longer = baseline.rollout_for(int(rows[k]), int(own.steps[rows[k]]))
        mpc_violations[k] = longer.violations
        if given_up[k] and not longer.lost:
            cost[k] = np.inf
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(own.violations[rows] - mpc_violations, 0)
    beyond = np.where(evaluator.hard & ~evaluator.at_end, beyond, 0.0)
    violations = np.where(mpc_violations <= baseline.tolerance, own.violations[rows], beyond)
    violates = violations.max(axis=1, initial=0) > baseline.tolerance
    cost = without_credit_for_violations(cost, mpc_cost, violates)
    floor = cost_scale.floor(baseline.p[rows], trajectory)
    ratio = cost_scale.ratios(cost, mpc_cost, floor)
    settled = np.array([run.settled for run in mpc_runs])
    not_converging = settled & ~(own.motion[rows] < steady_state.SETTLED)
    return Comparison(
        indices=rows,
        excess_cost=cost - mpc_cost,
        normalizer=mpc_cost - floor,
        ratio=ratio,
        on_average=on_average,
        violations=violations,
        mpc_settled=settled,
        not_converging=not_converging,
        mpc_final_state=trajectory.x[:, -1],
        failed=violates | not_converging | ~(ratio <= goal.worst_cost_ratio),
    )


def mean_ratio(
    excess_cost: np.ndarray, normalizer: np.ndarray, least: float
) -> tuple[float, float]:
    """Returns the ratio of the summed costs of a random sample, and its standard error."""
    mean = max(normalizer.mean(), least)
    share = excess_cost.mean() / mean
    if not np.isfinite(share) or len(excess_cost) < 2:
        return float(1 + share), np.inf
    deviation = (excess_cost - share * normalizer).std(ddof=1)
    return float(1 + share), float(deviation / mean / len(excess_cost) ** 0.5)
