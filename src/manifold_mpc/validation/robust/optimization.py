"""Searching the initial state, set points and uncertain constants for the worst true-plant runs.

All runs of one search meet the same noise, so that their scores can be compared. Whether a run that
it proposes is a counterexample is decided as for any other.
"""

from collections.abc import Callable

import numpy as np

from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.robust import RunConditions
from manifold_mpc.validation.nominal.evolution import constraint_groups, maximize
from manifold_mpc.validation.nominal.tuning import ROBUST_OPTIMIZATION as TUNING
from manifold_mpc.validation.robust.runs import RobustEvaluator, RobustSummary


def propose_runs(
    robust: RobustEvaluator,
    feedback: FeedbackLaw,
    conditions: RunConditions,
    own: RobustSummary,
    rng: np.random.Generator,
) -> RunConditions:
    """Returns runs that are likely to violate a hard constraint or to cost too much.

    The searches begin at the worst of the random runs `own`, which have these `conditions`. A cost
    ratio is high where the controller has to extrapolate, and where the MPC's cost is low.
    """
    found = conditions.take(slice(0))
    if robust.simulator.model.reachable or len(conditions) < TUNING.min_runs:
        return found
    search = _Search(robust, feedback, conditions, own, rng)
    hard = np.flatnonzero(robust.evaluator.hard & ~robust.evaluator.at_end)
    for constraints in constraint_groups(hard):
        found += search.violating(constraints)
    found += search.highest(lambda runs: runs.out_of_region)
    return found + search.highest(lambda runs: runs.floor - runs.cost)


class _Search:
    """A trial is a row of the first point, the later references, and the uncertain constants."""

    def __init__(
        self,
        robust: RobustEvaluator,
        feedback: FeedbackLaw,
        conditions: RunConditions,
        own: RobustSummary,
        rng: np.random.Generator,
    ) -> None:
        self._robust, self._noisy_part, self._feedback = robust, robust.without_settling(), feedback
        self._conditions, self._own, self._rng = conditions, own, rng
        self._simulator = simulator = robust.simulator
        model, settings = simulator.model, simulator.settings
        self._references = len(model.problem.references)
        later = np.tile(
            model.split(model.box)[1][:, : self._references], settings.set_point_changes
        )
        constants = np.reshape(list(settings.uncertain.values()), (-1, 2)).T
        self._box = np.hstack([model.box, later, constants])
        self._ends = np.cumsum([model.box.shape[1], later.shape[1]])

    def violating(self, constraints: np.ndarray) -> RunConditions:
        """Returns the run that comes nearest to these constraints, or violates one."""
        robust, tolerance, noise = self._robust, self._robust.baseline.tolerance, self._new_noise()
        solves_before, tried, found = robust.exclusion.solves, 0, False

        def spent() -> float:
            solves = (robust.exclusion.solves - solves_before) / TUNING.exclusion_solves
            return 1.0 if found else max(solves, tried / TUNING.exclusion_runs)

        def score(trials: np.ndarray) -> np.ndarray:
            nonlocal tried, found
            runs = self._runs(trials, noise)
            excess = self._noisy_part.run(runs, self._feedback).peak_excess[:, constraints]
            # The smallest violations come first, since those are the least likely to be excluded.
            worst = excess.max(axis=1)
            for row in np.argsort(worst)[np.sort(worst) > tolerance].tolist():
                if spent() >= 1:
                    excess[row] = -np.inf
                    continue
                tried += 1
                excess[row, robust.excluded(runs.take(np.array([row])))[constraints]] = -np.inf
                found = bool(excess[row].max() > tolerance)
            return excess.max(axis=1)

        nearest = self._own.peak_excess[:, constraints].max(axis=1)
        seeds = self._seeds(np.where(nearest > tolerance, -np.inf, nearest))
        trials = maximize(score, self._box, seeds, self._rng, spent, TUNING.constraint_generations)
        return self._runs(trials.best()[:1], noise)

    def highest(self, measure: Callable[[RobustSummary], np.ndarray]) -> RunConditions:
        """Returns the run with the highest measure, of those that satisfy the hard constraints."""
        robust, noise = self._robust, self._new_noise()

        def measured(runs: RobustSummary) -> np.ndarray:
            violates = runs.peak_excess[:, robust.evaluator.hard] > robust.baseline.tolerance
            counts = np.isfinite(runs.cost) & ~violates.any(axis=1)
            with np.errstate(invalid="ignore"):
                return np.where(counts, measure(runs), -np.inf)

        def score(trials: np.ndarray) -> np.ndarray:
            return measured(self._noisy_part.run(self._runs(trials, noise), self._feedback))

        seeds = self._seeds(measured(self._own))
        trials = maximize(score, self._box, seeds, self._rng, lambda: 0, TUNING.cost_generations)
        return self._runs(trials.best()[:1], noise)

    def _new_noise(self) -> int:
        return int(self._rng.integers(2**40))

    def _seeds(self, scores: np.ndarray) -> np.ndarray:
        """Returns the random runs with the highest scores, as trials."""
        runs = self._conditions.take(np.argsort(-scores, kind="stable")[: TUNING.population])
        points, set_points = map(
            np.array, zip(*map(self._simulator.conditions, runs.numbers), strict=True)
        )
        later = set_points[:, 1:, : self._references].reshape(len(runs), -1)
        return np.hstack([points, later, runs.constants])

    def _runs(self, trials: np.ndarray, noise: int) -> RunConditions:
        points, later, constants = np.split(trials, self._ends, axis=1)
        points = self._simulator.model.with_allowed_inputs(points)
        changes = self._simulator.settings.set_point_changes
        set_points = np.repeat(self._simulator.model.split(points)[1][:, None], 1 + changes, axis=1)
        set_points[:, 1:, : self._references] = later.reshape(
            len(trials), changes, self._references
        )
        return self._simulator.specify(points, set_points, constants, noise)
