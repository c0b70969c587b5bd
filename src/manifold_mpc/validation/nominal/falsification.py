"""Spending the MPC's runs where they are most likely to show that a controller misses the goal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.runtime.layers import squared_distances
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, FALSIFICATION
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison, compare, mean_ratio
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary, extend_rollouts, monte_carlo


@dataclass(frozen=True)
class Evidence:
    """What the search for a counterexample found. Initial states are indices into the test set."""

    rollouts: RolloutSummary
    """The controller's runs from all initial states."""
    comparison: Comparison
    in_sample: np.ndarray
    """Which rows of `comparison` are the first random sample."""
    cost_ratio: float
    cost_error: float
    """The mean cost ratio's standard error."""
    unchecked: np.ndarray
    """The initial states whose runs seem to fail, but from which the MPC was not simulated."""
    simulated: list[int]
    """The initial states from which the MPC was simulated."""
    constraints_kept: np.ndarray
    """For every initial state. A violation that was not compared with the MPC's counts."""


def falsify(loop: NominalLoop, baseline: MPCBaseline, required: Sequence[int] = ()) -> Evidence:
    """Simulates the controller from the whole test set, and the MPC where it looks worst.

    It stops soon after the first counterexample, as the verdict is then certain. The `required`
    initial states are compared with the MPC however they look.
    """
    rollouts = monte_carlo(loop, baseline.test_set.points, baseline.steps)
    if not _fails_already(baseline, rollouts):
        rollouts = extend_rollouts(loop, rollouts, baseline.steps)
    violation = _unexcused_violation(baseline, rollouts)
    suspects = _suspects(baseline, rollouts, violation)
    search = _Search(baseline, rollouts, suspects, required)
    search.check_suspects()
    search.check_costly_runs()
    ratio, error = search.estimate_mean()
    comparison, tolerance = search.comparison, baseline.tolerance
    kept = (violation <= tolerance) & np.isfinite(rollouts.cost)
    kept[comparison.indices] = (comparison.max_violation <= tolerance) & np.isfinite(
        comparison.ratio
    )
    return Evidence(
        rollouts=rollouts,
        comparison=comparison,
        in_sample=np.isin(comparison.indices, baseline.sample),
        cost_ratio=ratio,
        cost_error=error,
        unchecked=suspects[~np.isin(suspects, search.simulated)],
        simulated=search.simulated,
        constraints_kept=kept,
    )


class _Search:
    """A growing set of runs that are compared with the MPC. Each stage ends at a counterexample."""

    def __init__(
        self,
        baseline: MPCBaseline,
        rollouts: RolloutSummary,
        suspects: np.ndarray,
        required: Sequence[int],
    ) -> None:
        self._baseline, self._rollouts, self._suspects = baseline, rollouts, suspects
        self._rankings = rankings(baseline, rollouts)
        self.simulated = [*baseline.sample.tolist(), *required]
        self._add(
            (suspects, FALSIFICATION.first_suspects),
            (self._rankings[0], FALSIFICATION.first_costly),
        )

    def check_suspects(self) -> None:
        """Compares the runs that violate a constraint, diverge or do not converge."""
        wanted = min(len(self._suspects), FALSIFICATION.max_suspects)
        while not self._falsified and 0 < np.isin(self._suspects, self.simulated).sum() < wanted:
            self._add((self._suspects, 1 + len(self.simulated) // FALSIFICATION.batch_divisor))

    def check_costly_runs(self) -> None:
        """Compares the runs that look costliest, and the neighbours of the worst so far."""
        points, widths = self._baseline.test_set.points, np.ptp(self._baseline.model.box, axis=0)
        for batch in range(FALSIFICATION.max_batches):
            if self._falsified:
                break
            before = self.comparison
            worst = points[before.indices[before.ratio.argmax()]]
            neighbours = np.argsort(np.abs((points - worst) / widths).sum(axis=1))
            self._add(*zip([*self._rankings, neighbours], FALSIFICATION.batch_sizes, strict=True))
            added = self.comparison.ratio[len(before.indices) :]
            if batch and not is_promising(added, self._baseline.goal):
                break

    def estimate_mean(self) -> tuple[float, float]:
        """Returns the mean cost ratio and its standard error, from a growing sample."""
        baseline, sample = self._baseline, self._baseline.sample
        ratio, error = self._mean_over(sample)
        additions = FALSIFICATION.max_sample_factor - 1
        spare = np.flatnonzero(baseline.test_set.uniform & ~baseline.test_set.sampled)
        for more in np.array_split(spare[: additions * len(sample)], additions):
            undecided = abs(ratio - baseline.goal.cost_ratio) < ACCEPTANCE.standard_errors * error
            if self._falsified or not undecided:
                break
            self._add((more, len(more)))
            sample = np.append(sample, more)
            ratio, error = self._mean_over(sample)
        return ratio, error

    @property
    def _falsified(self) -> bool:
        return bool(self.comparison.failed.any())

    def _add(self, *batches: tuple[np.ndarray, int]) -> None:
        """Compares the first runs of each ranking that are new, as many as its count says."""
        for ranking, count in batches:
            self.simulated.extend(ranking[~np.isin(ranking, self.simulated)][:count].tolist())
        self.comparison: Comparison = compare(self._baseline, self._rollouts, self.simulated)

    def _mean_over(self, sample: np.ndarray) -> tuple[float, float]:
        comparison, least = self.comparison, self._baseline.cost_scale.min_normalizer
        rows = np.isin(comparison.indices, sample)
        return mean_ratio(comparison.excess_cost[rows], comparison.normalizer[rows], least)


def is_promising(ratios: np.ndarray, goal: Goal) -> bool:
    """Tells whether a batch came near enough to the worst allowed cost ratio to search on."""
    share = FALSIFICATION.promising_share
    return bool((ratios > (1 - share) + share * goal.worst_cost_ratio).any())


def _fails_already(baseline: MPCBaseline, rollouts: RolloutSummary) -> bool:
    """Tells whether the random sample fails, whatever longer runs would show."""
    comparison = compare(baseline, rollouts, baseline.sample.tolist())
    violates = (comparison.violations[:, ~baseline.evaluator.at_end] > baseline.tolerance).any()
    return bool(violates or (comparison.ratio > baseline.goal.worst_cost_ratio).any())


def _unexcused_violation(baseline: MPCBaseline, rollouts: RolloutSummary) -> np.ndarray:
    """Returns each run's largest violation of a constraint that the MPC is not known to violate.

    It is known to violate a terminal constraint that it never meets in the sample. It also violates
    a soft one that its plan violates, provided that in the sample such a plan was always followed.
    """
    evaluator, tolerance, usable = baseline.evaluator, baseline.tolerance, baseline.usable
    violated = np.array([baseline[index].violations for index in usable.tolist()]) > tolerance
    planned_violations = baseline.test_set.planned_violations / evaluator.sizes
    planned = planned_violations > FALSIFICATION.planned_violation * tolerance
    reliable = planned[usable].any(axis=0) & (violated | ~planned[usable]).all(axis=0)
    excused = (evaluator.at_end & violated.all(axis=0)) | (planned & reliable)
    return np.where(excused, 0, rollouts.violations).max(axis=1, initial=0)


def _suspects(baseline: MPCBaseline, rollouts: RolloutSummary, violation: np.ndarray) -> np.ndarray:
    """Ranks the runs that violate a constraint, diverge or do not converge."""
    mpc_settles = any(baseline[index].settled for index in baseline.usable.tolist())
    not_converging = mpc_settles & (rollouts.motion >= SETTLED)
    diverged = np.isinf(rollouts.cost) | np.isnan(rollouts.motion)
    suspects = np.flatnonzero((violation > baseline.tolerance) | diverged | not_converging)
    # Two orders alternate. The largest violations give the figure, and the initial states with the
    # lowest optimal cost are those that the MPC is likeliest to handle.
    by_size = suspects[np.argsort(-violation[suspects])]
    by_ease = suspects[np.argsort(baseline.test_set.optimal_cost[suspects])]
    return np.array(list(dict.fromkeys(np.column_stack([by_size, by_ease]).ravel().tolist())), int)


def rankings(baseline: MPCBaseline, own: RolloutSummary) -> list[np.ndarray]:
    """Returns three orders of the initial states, each with the likeliest to cost too much first.

    The first compares the cost of the first N steps with the optimal cost. The second compares the
    whole run's with a prediction from the MPC's nearest runs. The third goes by the lowest optimal
    cost, where a slight offset weighs most.
    """
    test_set, usable = baseline.test_set, baseline.usable
    least, lowest = baseline.cost_scale.min_normalizer, baseline.cost_scale.lowest(baseline.p)
    floor = lowest @ [baseline.steps, 1]
    optimal = np.maximum(test_set.optimal_cost - lowest @ [baseline.model.horizon, 1], least)
    mpc_cost = np.array([baseline[index].cost for index in usable.tolist()]) - floor[usable]
    scaled = test_set.points / np.ptp(baseline.model.box, axis=0)
    nearest = np.argsort(squared_distances(scaled, scaled[usable]), axis=1)
    factors = np.maximum(mpc_cost, least) / optimal[usable]
    predicted = optimal * np.median(factors[nearest[:, : FALSIFICATION.neighbours]], axis=1)
    scores = (
        (own.horizon_cost - test_set.optimal_cost) / optimal,
        (own.cost - floor) / predicted,
        -optimal,
    )
    # Diverged runs are suspects already, and would crowd out all others here.
    return [
        np.argsort(-np.where(np.isinf(own.cost), -np.inf, each), kind="stable") for each in scores
    ]
