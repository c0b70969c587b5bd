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
    # Longer runs of the MPC are dear, so they end once they have confirmed a fault of each kind.
    for k in np.flatnonzero(given_up):
        if not baseline.rollout_for(int(rows[k]), int(own.steps[rows[k]])).lost:
            cost[k] = np.inf
            break
    own_violations = own.violations[rows]
    largest = _held_against(baseline, own_violations, mpc_violations).max(axis=1, initial=0)
    for k in np.argsort(-largest)[: np.sum(largest > baseline.tolerance)]:
        mpc_violations[k] = baseline.rollout_for(int(rows[k]), int(own.steps[rows[k]])).violations
        if _held_against(baseline, own_violations[k], mpc_violations[k]).max() > baseline.tolerance:
            break
    violations = _held_against(baseline, own_violations, mpc_violations)
    violates = violations.max(axis=1, initial=0) > baseline.tolerance
    cost = without_credit_for_violations(cost, mpc_cost, violates)
    floor = cost_scale.floor(baseline.p[rows], trajectory)
    ratio = cost_scale.ratios(cost, mpc_cost, floor, baseline.p[rows])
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


def _held_against(baseline: MPCBaseline, own: np.ndarray, mpc: np.ndarray) -> np.ndarray:
    """Returns the controller's violations, as far as the MPC's do not excuse them."""
    evaluator = baseline.evaluator
    with np.errstate(invalid="ignore"):
        beyond = np.where(evaluator.hard & ~evaluator.at_end, np.fmax(own - mpc, 0), 0.0)
    return np.where(mpc <= baseline.tolerance, own, beyond)
