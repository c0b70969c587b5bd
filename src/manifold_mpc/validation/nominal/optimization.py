"""Searching the initial states, references and parameters for a controller's worst runs.

A run of the MPC is too dear to make at every trial point, so the scores use at most one solve.
They only propose initial states. Whether one is a counterexample is for the MPC's run to decide.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.nominal.evolution import Score, Trials, constraint_groups, maximize
from manifold_mpc.validation.nominal.falsification import rankings
from manifold_mpc.validation.nominal.planner import Planner, solves_in_batches
from manifold_mpc.validation.nominal.tuning import OPTIMIZATION
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary, monte_carlo


def propose_counterexamples(
    loop: NominalLoop,
    baseline: MPCBaseline,
    mpc: MPC,
    rng: np.random.Generator,
    *,
    effort: int,
    share: slice,
) -> np.ndarray:
    """Returns the feasible initial states that seem likeliest to violate or to cost too much.

    It runs this `share` of the searches, with the budgets for `effort` initial states.
    """
    none = baseline.test_set.points[:0]
    if len(baseline.test_set.points) < OPTIMIZATION.population:
        return none
    search = _Search(loop, baseline, mpc, effort, rng)
    if loop.model.reachable:  # most of the box is not an initial state
        return search.costly_in_test_set()
    groups = constraint_groups(np.arange(len(loop.model.rows)))
    searches: list[Callable[[], np.ndarray]] = [search.costly]
    searches += [partial(search.costly_near, each) for each in groups]
    searches += [partial(search.violating, each) for each in groups]
    return loop.model.with_allowed_inputs(np.vstack([none, *[run() for run in searches[share]]]))


class _Search:
    """The searches for one controller, which begin at its worst runs from the test set."""

    def __init__(
        self,
        loop: NominalLoop,
        baseline: MPCBaseline,
        mpc: MPC,
        effort: int,
        rng: np.random.Generator,
    ) -> None:
        self._loop, self._baseline, self._mpc = loop, baseline, mpc
        self._effort, self._rng = effort, rng
        self._model, self._points = loop.model, baseline.test_set.points
        self._rollouts = monte_carlo(loop, self._points, baseline.steps)

    def violating(self, constraints: np.ndarray) -> np.ndarray:
        """Returns initial states from which one of these constraints seems to be violated."""
        baseline, evaluator = self._baseline, self._baseline.evaluator
        planner = Planner(self._mpc, OPTIMIZATION.violation_solves * self._effort)

        def score(points: np.ndarray) -> np.ndarray:
            points = self._model.with_allowed_inputs(points)
            excess = self._run(points).excess[:, constraints]
            # Only a violation needs a solve, to tell whether it could have been avoided.
            violating = np.flatnonzero((excess > baseline.tolerance / 10).any(axis=1))
            rows, plans = planner.plans(points[violating])
            feasible = violating[rows]
            cost = evaluator(
                points[feasible], self._model.split(points[feasible])[1][:, None], plans
            )
            planned = (cost.peak_violations / evaluator.sizes)[:, constraints]
            avoidable = excess[feasible] - planned
            avoidable[(planned > baseline.tolerance) & ~evaluator.hard[constraints]] = -np.inf
            excess[violating] = -np.inf
            excess[feasible] = avoidable
            return excess.max(axis=1)

        nearest = np.argsort(-self._rollouts.excess[:, constraints].max(axis=1), kind="stable")
        seeds = self._points[_in_turn(nearest, np.arange(len(nearest)))]
        trials = maximize(score, self._model.box, seeds, self._rng, self._budget(planner))
        return trials.best(above=OPTIMIZATION.promising_share * baseline.tolerance)

    def costly(self) -> np.ndarray:
        """Returns the initial states whose runs seem to have the highest cost ratios."""
        planner = Planner(self._mpc, OPTIMIZATION.cost_solves * self._effort)
        # An offset weighs most in a run that begins at its steady state, which few draws do.
        ends = self._rollouts.final_state[:, : self._points.shape[1]]
        ends = ends[np.isfinite(ends).all(axis=1)][: OPTIMIZATION.population]
        ranked = self._ranked_points(2 * OPTIMIZATION.population)
        pool = np.vstack([ranked, np.clip(ends, *self._model.box)])
        return self._costliest(pool, lambda x: self._ratios(x, planner), planner).best()

    def costly_near(self, constraints: np.ndarray) -> np.ndarray:
        """Returns the same, of those runs that come near one of these constraints.

        There the MPC's law has kinks and the controller backs off, in slivers of the box that
        the search of the whole box would pass by.
        """
        found = self._points[:0]
        for _ in range(OPTIMIZATION.restarts if solves_in_batches(self._mpc) else 1):
            if (trials := self._search_near(constraints)) is None:
                break
            found = np.vstack([found, trials.best(self._ratio_at(OPTIMIZATION.promising_share))])
            if (trials.scores > self._ratio_at(1)).any():
                break
        return found

    def _search_near(self, constraints: np.ndarray) -> Trials | None:
        """Maximizes the cost ratio near these constraints, unless no run comes near them."""
        baseline, cost_scale, box = self._baseline, self._baseline.cost_scale, self._model.box
        planner = Planner(self._mpc, OPTIMIZATION.near_constraint_solves * self._effort)
        back_offs = self._model.back_offs / baseline.evaluator.sizes

        def distance(runs: RolloutSummary) -> np.ndarray:
            nearest = (runs.excess + back_offs)[:, constraints].max(axis=1)
            beyond = runs.excess[:, constraints].max(axis=1) - baseline.tolerance
            return np.maximum(-nearest - OPTIMIZATION.near_constraint, 0) + np.maximum(beyond, 0)

        def cheapness(points: np.ndarray) -> np.ndarray:
            runs = self._run(points)
            cost = runs.cost - cost_scale.floor(self._model.split(points)[1])
            share = cost_scale.mean / (cost_scale.mean + np.maximum(cost, 0))
            return np.where(distance(runs) > 0, -distance(runs), share)

        def ratio(points: np.ndarray) -> np.ndarray:
            scores = -distance(self._run(points))
            near = scores == 0
            scores[near] = self._ratios(points[near], planner)
            return scores

        # A loss weighs most in a cheap run, and the way to those can be found without a solve.
        nearest = self._points[_in_turn(np.argsort(distance(self._rollouts), kind="stable"))]
        spent, generations = self._budget(planner), OPTIMIZATION.seeding_generations
        cheap = maximize(cheapness, box, nearest, self._rng, spent, generations).spread_out(above=0)
        if not len(cheap):
            return None
        pool = self._rng.permutation(cheap)[: planner.solves_left // OPTIMIZATION.seeding_divisor]
        return self._costliest(np.vstack([pool, nearest]), ratio, planner)

    def costly_in_test_set(self) -> np.ndarray:
        """Returns those of the test set's initial states that seem to have the highest ratios."""
        pool = self._ranked_points(int(OPTIMIZATION.ranked_solves * self._effort))
        ratios = self._ratios(pool, Planner(self._mpc, len(pool)))
        return pool[np.argsort(-ratios, kind="stable")[: OPTIMIZATION.proposals]]

    def _run(self, points: np.ndarray) -> RolloutSummary:
        return monte_carlo(
            self._loop, self._model.with_allowed_inputs(points), self._baseline.steps
        )

    def _ranked_points(self, count: int) -> np.ndarray:
        return self._points[_in_turn(*rankings(self._baseline, self._rollouts), count=count)]

    def _costliest(self, pool: np.ndarray, ratio: Score, planner: Planner) -> Trials:
        """Maximizes a cost ratio, from those points of the pool at which it is highest."""
        seeds = pool[_in_turn(np.argsort(-ratio(pool), kind="stable"))]
        spent, promising = self._budget(planner), self._ratio_at(OPTIMIZATION.extension_share)
        return maximize(ratio, self._model.box, seeds, self._rng, spent, promising=promising)

    def _budget(self, planner: Planner) -> Callable[[], float]:
        """Returns a function that tells how much of its solves or work a new search has spent."""
        before, work = self._loop.work, OPTIMIZATION.work * self._effort
        return lambda: max(planner.spent, (self._loop.work - before) / work)

    def _ratio_at(self, share: float) -> float:
        """Returns the cost ratio that uses this share of the goal's allowance."""
        return 1 + share * (self._baseline.goal.worst_cost_ratio - 1)

    def _ratios(self, points: np.ndarray, planner: Planner) -> np.ndarray:
        """Estimates the cost ratios from these points, or gives minus infinity if infeasible."""
        ratios, points = np.full(len(points), -np.inf), self._model.with_allowed_inputs(points)
        rows, plans = planner.plans(points)
        if rows.size:
            ratios[rows] = self._estimated_ratios(points[rows], plans)
        return ratios

    def _estimated_ratios(self, points: np.ndarray, plans: Trajectory) -> np.ndarray:
        """Estimates cost ratios, by taking the cheapest of some ways to go on from each plan.

        The MPC's run costs about as much as one that follows its first plan for some steps, and is
        then left to the controller. That misses a fault at the steady state, so another way is
        to stay at the highest stage cost of the plan's second half.
        """
        baseline, model, steps = self._baseline, self._model, self._baseline.steps
        p = model.split(points)[1]
        planned = baseline.evaluator(points, p[:, None], plans)
        half = min(model.horizon, steps) // 2
        staying = (steps - half) * planned.stages[:, half:].max(axis=1) + planned.terminal
        estimates = [planned.stages[:, :half].sum(axis=1) + staying]
        for followed in sorted({1, half // 2, half} - {0, steps}):
            handed_over = model.join(plans.x[:, followed], p, plans.u[:, followed - 1])
            rest = monte_carlo(self._loop, handed_over, steps - followed).cost
            estimates.append(planned.stages[:, :followed].sum(axis=1) + rest)
        cost = self._run(points).cost
        floor = baseline.cost_scale.floor(p, plans)
        return baseline.cost_scale.ratios(cost, np.min(estimates, axis=0), floor, p)


def _in_turn(*orders: np.ndarray, count: int = OPTIMIZATION.population) -> np.ndarray:
    """Takes distinct indices from each of the equally long orders in turn."""
    return np.array(list(dict.fromkeys(np.column_stack(orders).ravel().tolist()))[:count], int)
