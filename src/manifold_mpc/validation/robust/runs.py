"""Runs of the whole chain, reduced to a few numbers each, and the implicit MPC's for comparison."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from manifold_mpc.features.view import View
from manifold_mpc.files import read_arrays, write_arrays
from manifold_mpc.model.set_points import set_points
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.progress import progress
from manifold_mpc.runtime.estimator import Estimator
from manifold_mpc.simulation import feedback_laws, steady_state
from manifold_mpc.simulation.baseline import noise_levels
from manifold_mpc.simulation.costs import CostEvaluator, RolloutCost
from manifold_mpc.simulation.robust import RobustBatch, RobustSimulator, RunConditions, Segment
from manifold_mpc.symbolic.batch import batch
from manifold_mpc.synthesis.estimator import build_estimator
from manifold_mpc.validation.robust.settings import RobustSettings
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.test_set import LONGEST, TestSet

_CELLS = 3_000_000  # of the arrays of one batch of runs
_PRESSED = 0.02  # of its size: so near a limit, a set point may be out of reach


@dataclass(frozen=True)
class RobustSummary:
    """One row a run. Its noisy part gives the cost, and the quiet part after it gives the rest."""

    cost: np.ndarray
    """Infinite if it diverged."""
    floor: np.ndarray
    """The cost if each step were as cheap as the cheapest at its set point."""
    violations: np.ndarray
    steady_violations: np.ndarray
    """The oversteps of hard limits at its very end."""
    motion: np.ndarray
    errors: np.ndarray
    """(runs, set points), as shares of their ranges."""
    near_constraint: np.ndarray
    """It rests near a limit."""
    out_of_region: np.ndarray
    """How far x* left the sampled region, in its widths."""
    final_state: np.ndarray
    final_cost: np.ndarray
    """The stage cost of the last step."""
    estimation_error: np.ndarray
    """The largest of any state at the last step, as a share of its range."""

    def take(self, rows: np.ndarray | slice) -> "RobustSummary":
        return RobustSummary(*[getattr(self, f.name)[rows] for f in fields(self)])

    def replaced(self, rows: np.ndarray, other: "RobustSummary") -> "RobustSummary":
        """A copy in which `other` takes the place of these rows."""
        order = np.arange(len(self.cost))
        order[rows] = len(order) + np.arange(len(other.cost))
        return RobustSummary.joined([self, other]).take(order)

    @staticmethod
    def joined(parts: Sequence["RobustSummary"]) -> "RobustSummary":
        return RobustSummary(
            *[np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(RobustSummary)]
        )


def design_estimator(
    mpc: MPC, settings: RobustSettings, view: View, settling_test_set: Path
) -> Estimator | None:
    """Designs the estimator to be faster than the MPC is on `settling_test_set`."""
    if not settings.output_feedback.estimates:
        return None
    needed = TestSet.load([settling_test_set]).settling_steps
    settling = np.median(needed[needed > 0]) if needed.any() else settings.closed_loop.steps
    noise = noise_levels(mpc.model, settings.closed_loop)
    x_star = view.symbolic(mpc.model.x, mpc.model.p)
    return build_estimator(mpc, settings.output_feedback, x_star, noise, max(5, int(settling) // 2))


class RobustEvaluator:
    def __init__(
        self,
        mpc: MPC,
        baseline: MPCBaseline,
        settings: RobustSettings,
        settling_test_set: Path,
        stored: Sequence[Path] = (),
    ) -> None:
        """`stored` holds runs of the MPC that were made before."""
        model, self.baseline = mpc.model, baseline
        noise, starts = noise_levels(model, settings.closed_loop), baseline.test_set.points
        self.simulator = RobustSimulator(
            model,
            settings.output_feedback,
            settings.plant,
            noise,
            starts,
            baseline.steps,
            settings.seed,
        )
        view = View(model, list(model.problem.states))
        self.mpc = feedback_laws.implicit(
            mpc, view, design_estimator(mpc, settings, view, settling_test_set)
        )
        self.true_state_mpc = feedback_laws.implicit(mpc, view, None)
        self.sample = self.simulator.draw(np.arange(settings.sample))
        true = (
            self.simulator.plant_model
        )  # an uncertain constant may stand in an output or a limit too
        self.evaluator = CostEvaluator(true, baseline.evaluator.state_ranges)
        self.evaluator.sizes = baseline.evaluator.sizes
        errors = {k: e / np.ptp(model.problem.ranges[k]) for k, e in set_points(true).items()}
        self.set_points, self._errors = list(errors), batch([true.x, true.p], *errors.values())
        self._known: dict[tuple[float, ...], RobustSummary] = {}
        self._known_with_true_state: dict[tuple[float, ...], RobustSummary] = {}
        for _, arrays in map(read_arrays, stored):
            if arrays:
                conditions = RunConditions(arrays.pop("numbers"), arrays.pop("constants"))
                self._known |= _by_key(conditions, RobustSummary(**arrays))

    def with_estimator(self, conditions: RunConditions) -> RobustSummary:
        """The runs of the MPC behind the estimator. Each is made once."""
        return self._cached(conditions, self.mpc, self._known)

    def with_true_state(self, conditions: RunConditions) -> RobustSummary:
        """The runs of the MPC when it is given the true state. Each is made once."""
        return self._cached(conditions, self.true_state_mpc, self._known_with_true_state)

    def save(self, conditions: RunConditions, path: Path) -> None:
        write_arrays(
            path,
            {},
            vars(conditions) | vars(self.with_estimator(conditions)) if len(conditions) else {},
        )

    def run(self, conditions: RunConditions, feedback: feedback_laws.FeedbackLaw) -> RobustSummary:
        width = self.simulator.model.box.shape[1] + len(self.baseline.evaluator.sizes)
        size = max(1, _CELLS // (self.simulator.steps * width))
        parts = [
            conditions.take(slice(first, first + size)) for first in range(0, len(conditions), size)
        ]
        return RobustSummary.joined([self._run(part, feedback) for part in parts])

    def _cached(
        self,
        conditions: RunConditions,
        feedback: feedback_laws.FeedbackLaw,
        known: dict[tuple[float, ...], RobustSummary],
    ) -> RobustSummary:
        missing = conditions.take(np.array([key not in known for key in _keys(conditions)], bool))
        for first in progress(range(0, len(missing), 20), "batches of the MPC's runs"):
            part = missing.take(slice(first, first + 20))
            known |= _by_key(part, self.run(part, feedback))
        return RobustSummary.joined([known[key] for key in _keys(conditions)])

    def _run(self, conditions: RunConditions, feedback: feedback_laws.FeedbackLaw) -> RobustSummary:
        evaluator, ride, count = (
            self.baseline.evaluator,
            RobustBatch(self.simulator, conditions, feedback),
            len(conditions),
        )
        noisy, (low, high) = ride.noisy(), feedback.interface.region
        account = self._account(noisy)
        cheapest = account.stages.reshape(count, -1, self.simulator.hold).min(axis=2)
        outside = np.maximum(low - noisy.x_star, noisy.x_star - high) / np.where(
            high > low, high - low, 1
        )
        runs = RobustSummary(
            cost=account.cost,
            floor=self.simulator.hold * cheapest.sum(axis=1) + account.terminal,
            steady_violations=np.zeros(account.peak_violations.shape),
            violations=account.peak_violations / evaluator.sizes * ~evaluator.at_end,
            motion=np.full(count, np.nan),
            errors=np.full((count, len(self.set_points)), np.nan),
            near_constraint=np.zeros(count, bool),
            out_of_region=np.nan_to_num(outside).max(axis=(1, 2)),
            final_state=np.full((count, self.simulator.model.n_x), np.nan),
            final_cost=np.full(count, np.nan),
            estimation_error=np.full(count, np.nan),
        )
        for _ in range(2 * LONGEST):
            self._settle(runs, ride.runs, ride.noise_free(max(4, self.simulator.hold // 2)))
            ride.keep(runs.motion[ride.runs] > steady_state.SETTLED / 20)
            if not ride.runs.size:
                break
        runs.cost[np.isnan(runs.motion) | ~np.isfinite(runs.cost)] = np.inf
        return runs

    def _account(self, stretch: Segment) -> RolloutCost:
        x, _, last = self.simulator.model.split(stretch.start)
        start = self.simulator.plant_model.join(x, stretch.references[:, 0], last)
        return self.evaluator(start, stretch.references, stretch.trajectory)

    def _settle(self, runs: RobustSummary, rows: np.ndarray, quiet: Segment) -> None:
        evaluator, model, x = self.evaluator, self.simulator.model, quiet.trajectory.x
        during, p, u = ~evaluator.at_end, quiet.references[:, -1], quiet.trajectory.u[:, -1]
        account = self._account(quiet)
        broken = account.peak_violations / evaluator.sizes
        runs.violations[rows] = np.maximum(runs.violations[rows], broken * during)
        moved = np.ptp(x[:, x.shape[1] // 2 :], axis=1)
        runs.motion[rows] = (moved / evaluator.relevant_ranges).max(axis=1)
        runs.errors[rows] = np.abs(self._errors(x[:, -1], p))
        room = np.minimum(u - model.low, model.high - u) / (2 * evaluator.scaling.u_scale)
        excess = evaluator.excess(x[:, -2], u, p, x[:, -1]) / evaluator.sizes
        runs.near_constraint[rows] = (np.hstack([room, -excess[:, during]]) < _PRESSED).any(axis=1)
        runs.steady_violations[rows] = np.where(during & evaluator.hard, np.fmax(excess, 0), 0)
        runs.final_state[rows], runs.final_cost[rows] = x[:, -1], account.stages[:, -1]
        error = (
            model.apart(quiet.estimated[:, -1, : model.n_x], x[:, -2]) / evaluator.relevant_ranges
        )
        runs.estimation_error[rows] = np.abs(error[:, : model.n_own]).max(axis=1)


def _by_key(
    conditions: RunConditions, runs: RobustSummary
) -> dict[tuple[float, ...], RobustSummary]:
    return {key: runs.take(slice(i, i + 1)) for i, key in enumerate(_keys(conditions))}


def _keys(conditions: RunConditions) -> list[tuple[float, ...]]:
    return list(map(tuple, np.column_stack([conditions.numbers, conditions.constants]).tolist()))
