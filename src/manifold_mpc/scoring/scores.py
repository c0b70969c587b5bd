"""Scoring a closed loop against the implicit MPC's in the same conditions, noise included."""

import numpy as np

from manifold_mpc.model.constraints import ROUNDING
from manifold_mpc.model.model import Model
from manifold_mpc.scoring.results import LoopScore
from manifold_mpc.scoring.tuning import SCORING
from manifold_mpc.simulation.costs import CostEvaluator, RolloutCost
from manifold_mpc.simulation.runs import ScoringBaseline, Trajectory
from manifold_mpc.validation.metrics.cost_scale import CostScale, without_credit_for_violations


class ClosedLoopScorer:
    """Scores trajectories against a baseline. Runs in which the MPC diverges are not `valid`."""

    def __init__(
        self, model: Model, baseline: ScoringBaseline, other: "ClosedLoopScorer | None" = None
    ) -> None:
        """With an `other` scorer, the cost scale is that one's, so that runs are independent."""
        self.evaluator, self.baseline = CostEvaluator(model), baseline
        mpc_runs = baseline.trajectory
        self.mpc = self.account(mpc_runs)
        self.valid = valid = ~self.evaluator.ran_away(mpc_runs, self.mpc.stages)
        p = baseline.conditions.references[:, 0]
        self.cost_scale: CostScale | None = other.cost_scale if other else None
        if valid.any() and self.cost_scale is None:
            self.cost_scale = CostScale(
                self.evaluator,
                p[valid],
                mpc_runs.take(valid),
                (self.mpc.cost - self.mpc.slack_penalties)[valid],
            )
        self._floor = self.cost_scale.floor(p, mpc_runs) if self.cost_scale else self.mpc.cost

    def account(self, trajectory: Trajectory) -> RolloutCost:
        """Evaluates the cost and the constraint violations of runs in the baseline's conditions."""
        runs = self.baseline.conditions
        return self.evaluator(runs.initial_states, runs.references, trajectory)

    def violations(self, trajectory: Trajectory) -> np.ndarray:
        """Returns (runs, constraints). A terminal constraint counts only where the MPC meets it."""
        return self._counted(self.account(trajectory).peak_violations)

    def ratios(self, trajectory: Trajectory) -> np.ndarray:
        """Returns each run's cost ratio, which is infinite if it or the MPC's diverged."""
        if self.cost_scale is None:
            return np.full(len(self.valid), np.inf)
        costs = self._costs(trajectory, self.account(trajectory))
        return np.where(
            self.valid, self.cost_scale.ratios(costs, self.mpc.cost, self._floor), np.inf
        )

    def _counted(self, violations: np.ndarray) -> np.ndarray:
        evaluator = self.evaluator
        missed = evaluator.at_end & (self.mpc.peak_violations > ROUNDING * evaluator.sizes)
        return np.where(missed, 0.0, violations)

    def _costs(self, trajectory: Trajectory, own: RolloutCost) -> np.ndarray:
        """Returns each run's cost, which is infinite if it diverged."""
        evaluator, mpc_runs = self.evaluator, self.baseline.trajectory.x
        reached = np.ptp(mpc_runs[self.valid], axis=(0, 1)) if self.valid.any() else 0
        with np.errstate(all="ignore"):
            far = SCORING.diverged_distance * np.maximum(evaluator.relevant_ranges, reached)
            near = np.abs(evaluator.model.apart(trajectory.x, mpc_runs)) < far
            beyond = (own.peak_violations - self.mpc.peak_violations) / evaluator.sizes
            violates = (beyond[:, evaluator.hard] > SCORING.violation).any(axis=1)
            costs = without_credit_for_violations(own.cost, self.mpc.cost, violates)
        return np.where(near.all(axis=(1, 2)) & np.isfinite(costs), costs, np.inf)

    def score(self, trajectory: Trajectory) -> LoopScore:
        """Summarizes all valid runs."""
        valid, mpc_runs, own = self.valid, self.baseline.trajectory, self.account(trajectory)
        counts = {"starts": int(valid.sum()), "dropped": int((~valid).sum())}
        if self.cost_scale is None or not valid.any():
            return LoopScore(**counts)
        cost, mpc_cost = self._costs(trajectory, own)[valid], self.mpc.cost[valid]
        floor = self._floor[valid]
        tail = max(1, trajectory.u.shape[1] // SCORING.tail_parts)
        apart = self.evaluator.model.apart(trajectory.x, mpc_runs.x)
        offsets = np.abs(apart[valid][np.isfinite(cost), -tail:].mean(axis=1))
        with np.errstate(invalid="ignore"):
            mpc_violations = self.mpc.peak_violations[valid].max(axis=0)
            beyond = own.peak_violations[valid].max(axis=0) - mpc_violations
        return LoopScore(
            **counts,
            cost_ratio=float(self.cost_scale.ratios(cost.mean(), mpc_cost.mean(), floor.mean())),
            worst_cost_ratio=self.cost_scale.ratios(cost, mpc_cost, floor).max(),
            max_violation=self._counted(own.peak_violations)[valid].max(initial=0),
            settled_offset=(offsets / self.evaluator.relevant_ranges).max()
            if offsets.size
            else np.nan,
            diverged=int(np.isinf(cost).sum()),
            cost=cost.mean(),
            mpc_cost=mpc_cost.mean(),
            mpc_max_violation=self._counted(self.mpc.peak_violations)[valid].max(initial=0),
            relative_violation=np.fmax.reduce(beyond / self.evaluator.scaling.rows, initial=0),
        )
