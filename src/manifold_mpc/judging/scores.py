"""How a closed loop compares with the implicit MPC's on the same runs."""

import numpy as np

from manifold_mpc.errors import UserError
from manifold_mpc.judging.results import LoopScore
from manifold_mpc.mpc.model import Model, rowwise
from manifold_mpc.mpc.scaling import Scaling
from manifold_mpc.simulation.runs import Baseline, Runs, Trace


def violations(model: Model, runs: Runs, trace: Trace) -> np.ndarray:
    """(runs, steps, rows). A constraint on the last step binds the plan only: it is left out."""
    parts = (trace.x[:, :-1], trace.u, runs.references, trace.x[:, 1:])
    count = trace.u.shape[0] * trace.u.shape[1]
    flat = model.violations(*[part.reshape(count, part.shape[2]) for part in parts])
    flat = np.nan_to_num(flat) * [row.steps != "last" or model.horizon == 1 for row in model.rows]
    return flat.reshape(*trace.u.shape[:2], len(model.rows))


def stage_costs(model: Model, runs: Runs, trace: Trace) -> np.ndarray:
    """(runs, steps): the MPC's stage cost, with step weights and soft constraints' prices."""
    count, steps, _ = trace.u.shape
    parts = (trace.x[:, :-1], trace.u, runs.references)
    flat = [part.reshape(count * steps, part.shape[2]) for part in parts]
    costs = rowwise(model.function("stage", model.stage_cost), *flat).reshape(count, steps)
    before = model.split(runs.start)[2] if model.problem.previous_input else trace.u[:, 0]
    costs += np.diff(trace.u, axis=1, prepend=before[:, None]) ** 2 @ model.step_weight
    return costs + violations(model, runs, trace) @ np.array(
        [row.soft or 0.0 for row in model.rows]
    )


class Judge:
    """The cost ratio is 1 + (J - J_mpc) / (J_mpc - J_floor).

    J_floor is the cost of spending every step at the lowest stage cost that the MPC reached. For
    a tracking cost that is about zero, which leaves J / J_mpc. For an economic cost it makes the
    ratio independent of any constant in the cost, and so of the cost's sign. A single run's
    divisor is at least a thousandth of the mean, so that a run that starts at the optimum cannot
    decide the worst ratio.
    """

    def __init__(self, model: Model, baseline: Baseline, yardstick: "Judge | None" = None) -> None:
        """With a `yardstick` the floors are its, so that runs are judged independently."""
        self._model, self.baseline = model, baseline
        stages = stage_costs(model, baseline.runs, baseline.trace)
        self.valid = np.isfinite(stages).all(axis=1) & np.isfinite(baseline.trace.x).all(
            axis=(1, 2)
        )
        if not self.valid.any():
            raise UserError(
                "The implicit MPC diverges from every start. Check the horizon and the noise."
            )
        self.costs = stages.sum(axis=1)
        self._floor: float = yardstick._floor if yardstick else stages[self.valid].min()
        self._excess = self.costs - self._floor * stages.shape[1]
        scaling = Scaling(model)
        least = max(1e-3 * self._excess[self.valid].mean(), 1e-12 * scaling.cost)
        self._least: float = yardstick._least if yardstick else least
        self._row_sizes, self._extent = scaling.rows, 2 * scaling.x_scale

    def ratios(self, trace: Trace) -> np.ndarray:
        """Of each run; infinite where it diverged."""
        with np.errstate(all="ignore"):
            return 1 + (self._costs(trace) - self.costs) / np.maximum(self._excess, self._least)

    def _costs(self, trace: Trace) -> np.ndarray:
        """A run has diverged if it is not finite, or ten ranges of a state off the MPC's run."""
        ideal = self.baseline.trace.x
        extent = np.maximum(self._extent, np.ptp(ideal[self.valid], axis=(0, 1)))
        with np.errstate(all="ignore"):
            costs = stage_costs(self._model, self.baseline.runs, trace).sum(axis=1)
            near = (np.abs(trace.x - ideal) < 10 * extent).all(axis=(1, 2))
        return np.where(near & np.isfinite(costs), costs, np.inf)

    def score(self, trace: Trace) -> LoopScore:
        model, valid, ideal = self._model, self.valid, self.baseline.trace
        cost, mpc_cost = self._costs(trace)[valid], self.costs[valid].mean()
        own, theirs = (violations(model, self.baseline.runs, t)[valid] for t in (trace, ideal))
        beyond = (own.max(axis=(0, 1)) - theirs.max(axis=(0, 1))) / self._row_sizes
        tail = max(1, trace.u.shape[1] // 8)
        offsets = (
            np.abs((trace.x - ideal.x)[valid][np.isfinite(cost), -tail:].mean(axis=1))
            / self._extent
        )
        return LoopScore(
            cost_ratio=1 + (cost.mean() - mpc_cost) / max(self._excess[valid].mean(), self._least),
            worst_cost_ratio=self.ratios(trace)[valid].max(),
            max_violation=own.max(initial=0),
            settled_offset=offsets.max() if offsets.size else np.nan,
            diverged=int(np.isinf(cost).sum()),
            starts=int(valid.sum()),
            cost=cost.mean(),
            mpc_cost=mpc_cost,
            mpc_max_violation=theirs.max(initial=0),
            relative_violation=beyond.max(initial=0),
        )
