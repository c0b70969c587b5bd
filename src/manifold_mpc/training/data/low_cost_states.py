"""Initial states from which a run costs little, found by random walks.

A small loss is a large share of such a run's cost, so the worst cost ratios tend to be there.
Uniform draws rarely find them. Nor are they all near a steady state: a variable that the cost
hardly weighs can be at the end of its range, and saturate a control input.
"""

import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.tuning import LOW_COST
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.monte_carlo import monte_carlo


class LowCostStates:
    """Each walk has a level of cost, and takes a step only if that stays below it, or gets cheaper.

    The caller simulates what `propose` returns, and then calls `report`.
    """

    def __init__(
        self,
        model: Model,
        region: FeasibleRegion,
        origins: np.ndarray,
        mean_cost: float,
        rng: np.random.Generator,
    ) -> None:
        """The walks begin at random rows of `origins`. `mean_cost` is that of the MPC's runs."""
        self._model, self._region, self._rng = model, region, rng
        self._points = self._within_box(rng.choice(origins, LOW_COST.walks))
        self._levels = mean_cost * np.logspace(*LOW_COST.level_exponents, LOW_COST.walks)
        self._costs = np.full(LOW_COST.walks, np.inf)
        self._walks, self._proposed = np.empty(0, int), self._points[:0]

    def propose(self, towards: np.ndarray) -> np.ndarray:
        """Proposes one step for each of these states. A random walk moves part of the way to it."""
        rng, (count, width) = self._rng, towards.shape
        self._walks = rng.choice(np.arange(LOW_COST.walks), count, replace=False)
        points = self._points[self._walks]
        if self._model.reachable:  # only what lies between initial states is plausible
            shares = 10 ** rng.uniform(*LOW_COST.step_exponents, (count, 1)).clip(max=0)
        else:
            moves = rng.random((count, width)) < LOW_COST.moved_variables / width
            moves[np.arange(count), rng.integers(width, size=count)] = True
            shares = moves * 10 ** rng.uniform(*LOW_COST.step_exponents, (count, width))
        moved = self._within_box(points + shares * (towards - points))
        self._proposed = np.where(self._region.probability(moved)[:, None] > 0.5, moved, points)
        return self._proposed

    def report(self, costs: np.ndarray) -> None:
        """Takes the cost of the run from each proposal, which is NaN if that is not to be taken."""
        walks = self._walks
        taken = np.isfinite(costs) & (costs <= np.maximum(self._levels[walks], self._costs[walks]))
        self._points[walks[taken]], self._costs[walks[taken]] = self._proposed[taken], costs[taken]

    def explore(self, loop: NominalLoop, baseline: MPCBaseline) -> None:
        """Moves all walks by some steps, with the costs of this loop's runs."""
        for _ in range(LOW_COST.first_steps if loop.is_compiled else LOW_COST.first_steps_in_numpy):
            points = self.propose(self._model.draw(self._rng, LOW_COST.walks))
            runs = monte_carlo(loop, self._model.with_allowed_inputs(points), baseline.steps)
            cost = runs.cost - baseline.cost_scale.floor(self._model.split(points)[1])
            violates = (runs.violations[:, loop.evaluator.hard] > LOW_COST.max_violation).any(
                axis=1
            )
            self.report(np.where(violates, np.nan, cost))

    def _within_box(self, points: np.ndarray) -> np.ndarray:
        return points if self._model.reachable else np.clip(points, *self._model.box)
