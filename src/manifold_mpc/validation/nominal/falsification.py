"""Spending the MPC's runs where they are most likely to show that a controller misses the goal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.model.constraints import ROUNDING
from manifold_mpc.runtime.layers import squared_distances
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.mean_cost import MeanCost, estimate_mean_cost
from manifold_mpc.validation.metrics.tuning import FALSIFICATION
from manifold_mpc.validation.nominal.screening import Screening
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison, compare
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary, extend_rollouts, monte_carlo


@dataclass(frozen=True)
class Evidence:
    """What the search for a counterexample found. Initial states are indices into the test set."""

    rollouts: RolloutSummary
    """The controller's runs from all initial states."""
    comparison: Comparison
    in_sample: np.ndarray
    """Which rows of `comparison` are the first random sample."""
    mean_cost: MeanCost
    unchecked: np.ndarray
    """The initial states whose runs seem to fail, but from which the MPC was not simulated."""
    simulated: list[int]
    """The initial states from which the MPC was simulated."""
    constraints_kept: np.ndarray
    """For every initial state. A violation that was not compared with the MPC's counts."""
    suspects: int
    """The number of runs that violate a constraint, diverge or do not converge."""
    screening: Screening | None = None
    """The test from further random initial states, whose suspects were added to the test set."""


def falsify(
    loop: NominalLoop,
    baseline: MPCBaseline,
    required: Sequence[int] = (),
    decide_mean: bool = True,
    stop_at: Goal | None = None,
) -> Evidence:
    """Simulates the controller from the whole test set, and the MPC where it looks worst.

    It stops soon after the first counterexample to the goal `stop_at`, by default the baseline's.
    The `required` initial states are compared with the MPC however they look. With `decide_mean`,
    so are as many random ones as the bound on the mean cost ratio needs.
    """
    stop_at = stop_at or baseline.goal
    rollouts = monte_carlo(loop, baseline.test_set.points, baseline.steps)
    if not _fails_already(baseline.with_goal(stop_at), rollouts):
        rollouts = extend_rollouts(loop, rollouts, baseline.steps)
    violation = _unexcused_violation(baseline, rollouts)
    suspects = _suspects(baseline, rollouts, violation)
    search = _Search(baseline, rollouts, suspects, required, stop_at)
    search.check_suspects()
    search.check_costly_runs()
    mean_cost = search.estimate_mean(loop, decide_mean)
    comparison, tolerance = search.comparison, baseline.tolerance
    kept = (violation <= tolerance) & np.isfinite(rollouts.cost)
    kept[comparison.indices] = (comparison.max_violation <= tolerance) & np.isfinite(
        comparison.ratio
    )
    return Evidence(
        rollouts=rollouts,
        comparison=comparison,
        in_sample=np.isin(comparison.indices, baseline.sample),
        mean_cost=mean_cost,
        unchecked=suspects[~np.isin(suspects, search.simulated)],
        simulated=search.simulated,
        constraints_kept=kept,
        suspects=len(suspects),
    )


def misses(comparison: Comparison, goal: Goal) -> np.ndarray:
    """Tells which of the compared runs miss a goal, which may be looser than their baseline's."""
    too_costly = ~(comparison.ratio <= goal.worst_cost_ratio)
    return comparison.failed & (
        _is_unsafe(comparison, goal) | comparison.not_converging | too_costly
    )


def _is_unsafe(comparison: Comparison, goal: Goal) -> np.ndarray:
    """Tells which runs have one of the gravest faults: they violate a constraint, or diverge."""
    violates = comparison.max_violation > max(goal.overstep, ROUNDING)
    return violates | np.isinf(comparison.ratio)


class _Search:
    """A growing set of runs that are compared with the MPC. Each stage ends at a counterexample."""

    def __init__(
        self,
        baseline: MPCBaseline,
        rollouts: RolloutSummary,
        suspects: np.ndarray,
        required: Sequence[int],
        stop_at: Goal,
    ) -> None:
        self._stop_at = stop_at
        self._baseline, self._rollouts, self._suspects = baseline, rollouts, suspects
        self._rankings = rankings(baseline, rollouts)
        self.simulated = [*baseline.sample.tolist(), *required]
        self._add(
            (suspects, FALSIFICATION.first_suspects),
            (self._rankings[0], FALSIFICATION.first_costly),
        )

    def check_suspects(self) -> None:
        """Compares the runs that violate a constraint, diverge or do not converge.

        A lesser fault only shortens this, since it must not hide a violation or a divergence.
        """
        while not _is_unsafe(self.comparison, self._stop_at).any():
            failed = self.comparison.failed.any()
            most = FALSIFICATION.suspects_after_miss if failed else FALSIFICATION.max_suspects
            if np.isin(self._suspects[:most], self.simulated).all():
                break
            self._add((self._suspects, 1 + len(self.simulated) // FALSIFICATION.batch_divisor))

    def check_costly_runs(self) -> None:
        """Compares the runs that look costliest."""
        for _ in range(FALSIFICATION.max_batches):
            if self._falsified:
                break
            before = len(self.comparison.indices)
            self._add(*zip(self._rankings, FALSIFICATION.batch_sizes, strict=True))
            if not is_promising(self.comparison.ratio[before:], self._stop_at):
                break

    def estimate_mean(self, loop: NominalLoop, may_draw: bool) -> MeanCost:
        """Returns the mean cost ratio and its bound, from a sample that grows if it `may_draw`."""
        baseline, rollouts = self._baseline, self._rollouts
        # A run's last state stands in for the MPC's in the floor, as most have no run of the MPC.
        floor = baseline.cost_scale.floor(baseline.p, loop.run(rollouts.final_state, 1)[0])
        costs = np.where(baseline.test_set.uniform, rollouts.cost - floor, np.nan)
        costs[[index for index in self.simulated if baseline[index].lost]] = np.nan
        return estimate_mean_cost(
            costs,
            baseline.sample,
            self._compare_costs,
            goal=baseline.goal,
            least=baseline.cost_scale.min_normalizer,
            rng=generator(0, "mean cost") if may_draw and not self._falsified else None,
        )

    @property
    def _falsified(self) -> bool:
        return bool(misses(self.comparison, self._stop_at).any())

    def _add(self, *batches: tuple[np.ndarray, int]) -> None:
        """Compares the first runs of each ranking that are new, as many as its count says."""
        for ranking, count in batches:
            self.simulated.extend(ranking[~np.isin(ranking, self.simulated)][:count].tolist())
        self.comparison: Comparison = compare(self._baseline, self._rollouts, self.simulated)

    def _compare_costs(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.isin(indices, self.simulated).all():
            self._add((np.unique(indices), len(indices)))
        found, costs = self.comparison, np.full((2, len(self._rollouts.cost)), np.nan)
        costs[:, found.indices] = found.excess_cost, found.normalizer
        return costs[0, indices], costs[1, indices]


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
    not_converging = baseline.usually_settles & (rollouts.motion >= SETTLED)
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
