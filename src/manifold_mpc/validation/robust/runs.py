"""Output-feedback runs of a controller and of the MPC, reduced to a few numbers each."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.features.view import View
from manifold_mpc.files import read_arrays, write_arrays
from manifold_mpc.model.set_points import set_points
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.progress import progress
from manifold_mpc.runtime.estimation.estimator import Estimator
from manifold_mpc.simulation import feedback_laws
from manifold_mpc.simulation.baseline import noise_levels
from manifold_mpc.simulation.costs import CostEvaluator, RolloutCost
from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.robust import RobustBatch, RobustSimulator, RunConditions, Segment
from manifold_mpc.symbolic.batch import batch
from manifold_mpc.synthesis.estimator import build_estimator
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, ROBUST
from manifold_mpc.validation.robust.exclusion import Exclusion
from manifold_mpc.validation.robust.settings import RobustSettings
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.test_set import TestSet


@dataclass(frozen=True)
class RobustSummary:
    """One row a run. Its noisy part gives the cost, and its noise-free end the steady state."""

    cost: np.ndarray
    """Infinite if the run diverged."""
    floor: np.ndarray
    """The cost if each step were as cheap as the cheapest at its set point."""
    peak_excess: np.ndarray
    """(runs, constraints): the largest value of each constraint function, as a share of its size.
    It is negative if the constraint holds."""
    steady_violations: np.ndarray
    """(runs, constraints): the violations of hard constraints at the very last step."""
    motion: np.ndarray
    """How far the run still moves at its end, as a share of a state's range."""
    errors: np.ndarray
    """(runs, set points): the steady-state errors, as shares of their ranges."""
    near_constraint: np.ndarray
    """Whether the steady state is near a constraint or a bound of a control input."""
    out_of_region: np.ndarray
    """How far x* left the sampled region, in its widths."""
    final_state: np.ndarray
    final_cost: np.ndarray
    """The stage cost of the last step."""
    estimation_error: np.ndarray
    """The largest of any state at the last step, as a share of its range."""

    @property
    def violations(self) -> np.ndarray:
        """(runs, constraints): the largest, as shares of each constraint's size."""
        return np.maximum(self.peak_excess, 0)

    def take(self, rows: np.ndarray | slice) -> "RobustSummary":
        """Returns these runs only."""
        return RobustSummary(*[getattr(self, field.name)[rows] for field in fields(self)])

    def replaced(self, rows: np.ndarray, other: "RobustSummary") -> "RobustSummary":
        """Returns a copy in which `other` takes the place of these rows."""
        order = np.arange(len(self.cost))
        order[rows] = len(order) + np.arange(len(other.cost))
        return RobustSummary.joined([self, other]).take(order)

    @staticmethod
    def joined(parts: Sequence["RobustSummary"]) -> "RobustSummary":
        """Returns the runs of all parts as one summary."""
        names = [field.name for field in fields(RobustSummary)]
        return RobustSummary(*[np.concatenate([getattr(p, name) for p in parts]) for name in names])


_Cache = dict[tuple[float, ...], RobustSummary]


def design_estimator(
    mpc: MPC, settings: RobustSettings, view: View, settling_test_set: Path
) -> Estimator | None:
    """Designs the system's estimator, if it has one, to settle faster than the MPC does.

    The MPC's settling time comes from `settling_test_set`, which no verdict uses.
    """
    if not settings.output_feedback.estimates:
        return None
    steps = TestSet.load([settling_test_set]).settling_steps
    mpc_steps = np.median(steps[steps > 0]) if steps.any() else settings.closed_loop.steps
    own_steps = max(ROBUST.min_estimator_steps, int(mpc_steps) // ROBUST.estimator_speedup)
    noise = noise_levels(mpc.model, settings.closed_loop)
    x_star = view.symbolic(mpc.model.x, mpc.model.p)
    return build_estimator(
        mpc, settings.output_feedback, x_star, noise, own_steps, plant=settings.plant
    )


class RobustEvaluator:
    """Simulates and summarizes output-feedback runs. It makes each run of the MPC only once."""

    def __init__(
        self,
        mpc: MPC,
        baseline: MPCBaseline,
        settings: RobustSettings,
        settling_test_set: Path,
        stored: Sequence[Path] = (),
    ) -> None:
        """`stored` are files that `save` has written."""
        model, self.baseline = mpc.model, baseline
        duration, holds = model.problem.duration, 1 + settings.output_feedback.set_point_changes
        self.simulator = RobustSimulator(
            model,
            settings.output_feedback,
            settings.plant,
            noise=noise_levels(model, settings.closed_loop),
            initial_states=baseline.test_set.points[~baseline.test_set.late],
            hold=math.ceil(duration / holds) if duration else baseline.steps,
            seed=settings.seed,
            warm_up=settings.closed_loop.warm_up,
            infeasible_states=np.vstack([baseline.test_set.infeasible, baseline.test_set.unsolved]),
        )
        self.segment_steps = max(ROBUST.min_segment_steps, baseline.steps // 2)
        self.max_segments = 0 if duration else 2 * ACCEPTANCE.max_length_factor
        """A run's noise-free end is simulated in segments of half a set point. A batch has none."""
        view = View(model, list(model.problem.states))
        estimator = design_estimator(mpc, settings, view, settling_test_set)
        self.mpc = feedback_laws.implicit(mpc, view, estimator)
        self.nominal_mpc = mpc
        self.true_state_mpc = feedback_laws.implicit(mpc, view, None)
        self.sample = self.simulator.draw(np.arange(settings.sample))
        # An uncertain constant may appear in an output or a constraint too.
        plant = self.simulator.plant_model
        self.evaluator = CostEvaluator(plant, baseline.evaluator.state_ranges)
        self.evaluator.sizes = baseline.evaluator.sizes
        self.exclusion = Exclusion(mpc, self.evaluator, self.true_state_mpc, baseline.tolerance)
        errors = {
            name: error / np.ptp(model.problem.ranges[name])
            for name, error in set_points(plant).items()
        }
        self.set_points = list(errors)
        self._errors = batch([plant.x, plant.u, plant.p], *errors.values())
        self._with_estimator: _Cache = {}
        self._with_true_state: _Cache = {}
        for _, arrays in map(read_arrays, stored):
            if arrays:
                conditions = RunConditions(arrays.pop("numbers"), arrays.pop("constants"))
                self._with_estimator |= self._by_key(conditions, RobustSummary(**arrays))

    def draw(self, numbers: np.ndarray) -> RunConditions:
        """Returns the runs with these numbers, of which half are at the corners of `uncertain`.

        Those of the random sample are all drawn at random.
        """
        drawn = self.simulator.draw(numbers)
        corners = self.simulator.at_corners(numbers // 2).constants
        at_corner = self.at_corner(numbers) & ~self.simulator.is_specified(numbers)
        constants = np.where(at_corner[:, None], corners, drawn.constants)
        return RunConditions(numbers, constants)

    def at_corner(self, numbers: np.ndarray) -> np.ndarray:
        """Tells which of these runs are at a corner of `uncertain`, and so are not random."""
        return (numbers < 0) | ((numbers >= len(self.sample)) & (numbers % 2 == 1))

    def excluded(self, run: RunConditions) -> np.ndarray:
        """Marks the constraints that one run need not satisfy."""
        return self.exclusion(self.simulator, run)

    def with_goal(self, goal: Goal) -> "RobustEvaluator":
        """Returns an evaluator that shares all runs with this one, for another goal."""
        other = copy(self)
        other.baseline = self.baseline.with_goal(goal)
        return other

    def without_settling(self) -> "RobustEvaluator":
        """Returns an evaluator whose `run` leaves out the noise-free end."""
        other = copy(self)
        other.max_segments = 0
        return other

    def with_warm_up(self, samples: int) -> "RobustEvaluator":
        """Returns an evaluator of the same runs with another warm-up."""
        other = copy(self)
        other.simulator = self.simulator.changed(warm_up=samples)
        return other

    def with_estimator(self, conditions: RunConditions) -> RobustSummary:
        """Returns the runs of the MPC with the system's estimator."""
        return self._cached(conditions, self.mpc, self._with_estimator)

    def with_true_state(self, conditions: RunConditions) -> RobustSummary:
        """Returns the runs of the MPC with state feedback."""
        return self._cached(conditions, self.true_state_mpc, self._with_true_state)

    def save(self, conditions: RunConditions, path: Path) -> None:
        """Writes the runs of the MPC with the estimator, for other jobs to reuse."""
        arrays = vars(conditions) | vars(self.with_estimator(conditions)) if len(conditions) else {}
        write_arrays(path, {}, arrays)

    def run(self, conditions: RunConditions, feedback: FeedbackLaw) -> RobustSummary:
        """Simulates a law with noise, and then without until it has settled."""
        width = self.simulator.model.box.shape[1] + len(self.baseline.evaluator.sizes)
        size = max(1, ROBUST.batch_cells // (self.simulator.steps * width))
        parts = [conditions.take(slice(at, at + size)) for at in range(0, len(conditions), size)]
        return RobustSummary.joined([self._run_batch(part, feedback) for part in parts])

    def first_points(self, segment: Segment) -> np.ndarray:
        """Returns the points at which a segment's runs begin, with their uncertain constants."""
        x, _, last_input = self.simulator.model.split(segment.start)
        return self.simulator.plant_model.join(x, segment.references[:, 0], last_input)

    def excess(self, segment: Segment) -> np.ndarray:
        """Returns the constraint functions, (runs, steps, n), or -inf once a run is given up."""
        x, u = segment.trajectory.x, segment.trajectory.u
        steps = (x[:, :-1], u, segment.references, x[:, 1:], u)
        flat = [part.reshape(u.shape[0] * u.shape[1], part.shape[2]) for part in steps]
        excess = self.evaluator.step(*flat)[:, -len(self.evaluator.sizes) :]
        return excess.reshape(*u.shape[:2], -1)

    def motion(self, segment: Segment) -> np.ndarray:
        """Returns how far each run moves in a segment's second half, as a share of a range."""
        x = segment.trajectory.x
        moved = np.ptp(x[:, x.shape[1] // 2 :], axis=1)
        return (moved / self.evaluator.relevant_ranges).max(axis=1)

    def _cached(
        self, conditions: RunConditions, feedback: FeedbackLaw, cache: _Cache
    ) -> RobustSummary:
        keys = self._keys(conditions)
        missing = conditions.take(np.array([key not in cache for key in keys], bool))
        size = ROBUST.mpc_batch_runs
        for first in progress(range(0, len(missing), size), "batches of the MPC's runs"):
            part = missing.take(slice(first, first + size))
            cache |= self._by_key(part, self.run(part, feedback))
        return RobustSummary.joined([cache[key] for key in keys])

    def _by_key(self, conditions: RunConditions, runs: RobustSummary) -> _Cache:
        return {key: runs.take(slice(i, i + 1)) for i, key in enumerate(self._keys(conditions))}

    def _keys(self, conditions: RunConditions) -> list[tuple[float, ...]]:
        rows = np.column_stack([conditions.numbers, conditions.constants]).tolist()
        return [(self.simulator.warm_up, *row) for row in rows]

    def _run_batch(self, conditions: RunConditions, feedback: FeedbackLaw) -> RobustSummary:
        evaluator, count = self.baseline.evaluator, len(conditions)
        running = RobustBatch(self.simulator, conditions, feedback)
        noisy = running.noisy()
        cost = self._cost(noisy)
        cheapest = cost.stages.reshape(count, -1, self.simulator.hold).min(axis=2)
        low, high = feedback.interface.region
        widths = np.where(high > low, high - low, 1)
        outside = np.maximum(low - noisy.x_star, noisy.x_star - high) / widths
        summary = RobustSummary(
            cost=cost.cost,
            floor=self.simulator.hold * cheapest.sum(axis=1) + cost.terminal,
            steady_violations=np.zeros(cost.peak_violations.shape),
            peak_excess=np.where(evaluator.at_end, -np.inf, cost.peak_excess / evaluator.sizes),
            motion=np.full(count, np.nan),
            errors=np.full((count, len(self.set_points)), np.nan),
            near_constraint=np.zeros(count, bool),
            out_of_region=np.nan_to_num(outside).max(axis=(1, 2)),
            final_state=np.full((count, self.simulator.model.n_x), np.nan),
            final_cost=np.full(count, np.nan),
            estimation_error=np.full(count, np.nan),
        )
        if not self.max_segments:  # a batch has no steady state at which anything is required
            self._record_end(summary, running.runs, noisy)
            summary.motion[np.isfinite(summary.motion)] = 0
            summary.errors[:] = summary.steady_violations[:] = summary.estimation_error[:] = 0
        for _ in range(self.max_segments):
            self._record_end(summary, running.runs, running.noise_free(self.segment_steps))
            running.keep(summary.motion[running.runs] > ROBUST.still_moving)
            if not running.runs.size:
                break
        summary.cost[np.isnan(summary.motion) | ~np.isfinite(summary.cost)] = np.inf
        return summary

    def _cost(self, segment: Segment) -> RolloutCost:
        return self.evaluator(self.first_points(segment), segment.references, segment.trajectory)

    def _record_end(self, summary: RobustSummary, rows: np.ndarray, segment: Segment) -> None:
        """Updates these rows of the summary with a further noise-free segment."""
        evaluator, model = self.evaluator, self.simulator.model
        x, u, p = segment.trajectory.x, segment.trajectory.u[:, -1], segment.references[:, -1]
        on_path, cost = ~evaluator.at_end, self._cost(segment)
        peaks = np.where(on_path, cost.peak_excess / evaluator.sizes, -np.inf)
        summary.peak_excess[rows] = np.maximum(summary.peak_excess[rows], peaks)
        summary.motion[rows] = self.motion(segment)
        summary.errors[rows] = np.abs(self._errors(x[:, -1], u, p))
        low, high = evaluator.model.input_bounds(p)
        input_room = np.minimum(u - low, high - u) / (2 * evaluator.scaling.u_scale)
        excess = evaluator.excess(x[:, -2], u, p, x[:, -1]) / evaluator.sizes
        room = np.hstack([input_room, -excess[:, on_path]])
        summary.near_constraint[rows] = (room < ROBUST.near_constraint).any(axis=1)
        summary.steady_violations[rows] = np.where(on_path & evaluator.hard, np.fmax(excess, 0), 0)
        summary.final_state[rows] = x[:, -1]
        summary.final_cost[rows] = cost.stages[:, -1]
        error = model.apart(segment.estimated[:, -1, : model.n_x], x[:, -2])
        error = np.abs(error / evaluator.relevant_ranges)
        summary.estimation_error[rows] = error[:, : model.n_own].max(axis=1)
