"""How a closed loop compares with the implicit MPC's on the same runs, noisy ones included."""

import numpy as np

from manifold_mpc.model.constraints import ROUNDING
from manifold_mpc.model.model import Model
from manifold_mpc.scoring.results import LoopScore
from manifold_mpc.simulation.costs import Account, Accountant
from manifold_mpc.simulation.runs import Baseline, Trace
from manifold_mpc.validation.metrics.cost_scale import Yardstick, without_ill_gotten_gains


class Judge:
    """Starts from which the MPC itself runs away are not `valid`, and are left out of scores."""

    def __init__(self, model: Model, baseline: Baseline, other: "Judge | None" = None) -> None:
        """With an `other` judge the yardstick is its, so that runs are judged independently."""
        self.accountant, self.baseline = Accountant(model), baseline
        self.mpc, ideal = self.account(baseline.trace), baseline.trace
        self.valid = valid = ~self.accountant.ran_away(ideal, self.mpc.stages)
        p = baseline.runs.references[:, 0]
        self._yardstick: Yardstick | None = other._yardstick if other else None
        if valid.any() and self._yardstick is None:
            self._yardstick = Yardstick(
                self.accountant,
                p[valid],
                ideal.take(valid),
                (self.mpc.cost - self.mpc.fines)[valid],
            )
        self._floor = self._yardstick.floor(p, ideal) if self._yardstick else self.mpc.cost

    def account(self, trace: Trace) -> Account:
        runs = self.baseline.runs
        return self.accountant(runs.start, runs.references, trace)

    def violations(self, trace: Trace) -> np.ndarray:
        """(runs, rows). A limit on the last step counts in the runs that the MPC ends within it."""
        return self._counted(self.account(trace).broken)

    def ratios(self, trace: Trace) -> np.ndarray:
        """Of each run; infinite where it, or the MPC's, diverged."""
        if self._yardstick is None:
            return np.full(len(self.valid), np.inf)
        costs = self._costs(trace, self.account(trace))
        return np.where(
            self.valid, self._yardstick.ratios(costs, self.mpc.cost, self._floor), np.inf
        )

    def _counted(self, broken: np.ndarray) -> np.ndarray:
        accountant = self.accountant
        missed = accountant.at_end & (self.mpc.broken > ROUNDING * accountant.sizes)
        return np.where(missed, 0.0, broken)

    def _costs(self, trace: Trace, own: Account) -> np.ndarray:
        """A run has diverged if it is not finite, or ten ranges of a state off the MPC's run."""
        accountant, ideal = self.accountant, self.baseline.trace.x
        reached = np.ptp(ideal[self.valid], axis=(0, 1)) if self.valid.any() else 0
        with np.errstate(all="ignore"):
            near = np.abs(accountant.model.apart(trace.x, ideal)) < 10 * np.maximum(
                accountant.watched, reached
            )
            beyond = (own.broken - self.mpc.broken) / accountant.sizes
            broke = (beyond[:, accountant.hard] > 1e-3).any(axis=1)
            costs = without_ill_gotten_gains(own.cost, self.mpc.cost, broke)
        return np.where(near.all(axis=(1, 2)) & np.isfinite(costs), costs, np.inf)

    def score(self, trace: Trace) -> LoopScore:
        valid, ideal, own = self.valid, self.baseline.trace, self.account(trace)
        counts = {"starts": int(valid.sum()), "dropped": int((~valid).sum())}
        if self._yardstick is None or not valid.any():
            return LoopScore(**counts)
        cost, mpc_cost = self._costs(trace, own)[valid], self.mpc.cost[valid]
        floor, tail = self._floor[valid], max(1, trace.u.shape[1] // 8)
        apart = self.accountant.model.apart(trace.x, ideal.x)
        offsets = np.abs(apart[valid][np.isfinite(cost), -tail:].mean(axis=1))
        with np.errstate(invalid="ignore"):
            beyond = own.broken[valid].max(axis=0) - self.mpc.broken[valid].max(axis=0)
        return LoopScore(
            **counts,
            cost_ratio=float(self._yardstick.ratios(cost.mean(), mpc_cost.mean(), floor.mean())),
            worst_cost_ratio=self._yardstick.ratios(cost, mpc_cost, floor).max(),
            max_violation=self._counted(own.broken)[valid].max(initial=0),
            settled_offset=(offsets / self.accountant.watched).max() if offsets.size else np.nan,
            diverged=int(np.isinf(cost).sum()),
            cost=cost.mean(),
            mpc_cost=mpc_cost.mean(),
            mpc_max_violation=self._counted(self.mpc.broken)[valid].max(initial=0),
            relative_violation=np.fmax.reduce(beyond / self.accountant.scaling.rows, initial=0),
        )
