"""Simulating again the runs in which the constraints come nearest to their limits."""

import numpy as np

from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.robust import RobustBatch
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.limits.peaks import Runs
from manifold_mpc.validation.limits.tuning import LIMITS
from manifold_mpc.validation.metrics.tuning import ROBUST
from manifold_mpc.validation.nominal.counterexamples import Counterexamples
from manifold_mpc.validation.nominal.falsification import Evidence
from manifold_mpc.validation.robust.decision import RobustResult
from manifold_mpc.validation.robust.runs import RobustEvaluator
from manifold_mpc.validation.runs.baseline import MPCBaseline


def nominal_runs(loop: NominalLoop, baseline: MPCBaseline, evidence: Evidence) -> list[Runs]:
    """Returns each constraint's worst nominal run, and further runs of a continuous-time plant."""
    if not loop.model.rows:
        return []
    rollouts, comparison, tolerance = evidence.rollouts, evidence.comparison, baseline.tolerance
    excluded = np.zeros(rollouts.excess.shape, bool)
    excluded[evidence.simulated] = True
    excluded[comparison.indices] = comparison.violations <= tolerance
    excluded &= (rollouts.excess > tolerance) & loop.evaluator.hard
    worst = _worst(rollouts.excess, excluded)
    groups = [(worst, int(rollouts.steps[worst].max()))]
    if loop.model.problem.is_continuous:
        count = min(len(excluded), LIMITS.nominal_runs, 1 + LIMITS.max_steps // baseline.steps)
        groups.append((np.arange(count), baseline.steps))
    points = baseline.test_set.points
    return [_simulate(loop, points[rows], steps, excluded[rows]) for rows, steps in groups]


def counterexample_runs(
    loop: NominalLoop, baseline: MPCBaseline, found: Counterexamples
) -> list[Runs]:
    """Returns the runs from counterexamples. Only the constraints that failed there count."""
    excluded = np.tile(found.violations <= baseline.tolerance, (len(found.points), 1))
    return [] if excluded.all() else [_simulate(loop, found.points, baseline.steps, excluded)]


def true_plant_runs(
    robust: RobustEvaluator, feedback: FeedbackLaw, result: RobustResult
) -> list[Runs]:
    """Returns the same for the runs with noise, the estimator and the uncertain constants."""
    if not robust.simulator.model.rows:
        return []
    simulator, excluded = robust.simulator, np.isneginf(result.peak_excess)
    rows = _worst(result.peak_excess, excluded)
    if simulator.model.problem.is_continuous:
        count = min(len(excluded), LIMITS.robust_runs, 1 + LIMITS.max_steps // simulator.steps)
        rows = np.union1d(rows, np.arange(count))
    running = RobustBatch(simulator, result.conditions.take(rows), feedback)
    segments = [running.noisy()]
    for _ in range(robust.max_segments):
        segments.append(running.noise_free(robust.segment_steps))
        if not (robust.motion(segments[-1]) > ROBUST.still_moving).any():
            break
    runs = Runs(
        evaluator=robust.evaluator,
        points=robust.first_points(segments[0]),
        p=np.concatenate([segment.references for segment in segments], axis=1),
        trajectory=Trajectory.in_sequence([segment.trajectory for segment in segments]),
        excluded=excluded[rows],
        uncertain=tuple(simulator.settings.uncertain),
        on_true_plant=True,
        with_estimator=bool(feedback.estimator),
    )
    return [runs]


def _simulate(loop: NominalLoop, points: np.ndarray, steps: int, excluded: np.ndarray) -> Runs:
    trajectory, _ = loop.run(loop.initialize(points), steps)
    p = np.repeat(loop.model.split(points)[1][:, None], steps, axis=1)
    return Runs(loop.evaluator, points, p, trajectory, excluded)


def _worst(excess: np.ndarray, excluded: np.ndarray) -> np.ndarray:
    """Returns the runs in which some constraint has its largest value."""
    return np.unique(np.where(excluded | np.isnan(excess), -np.inf, excess).argmax(axis=0))
