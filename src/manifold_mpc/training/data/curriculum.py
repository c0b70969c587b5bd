"""The initial states of each batch of training rollouts."""

import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.hard_states import neighbours
from manifold_mpc.training.data.low_cost_states import LowCostStates
from manifold_mpc.training.data.tuning import CURRICULUM


class Curriculum:
    """Draws batches of initial states. `CurriculumTuning` lists the kinds that a batch holds.

    Violations are followed from batch to batch only once falsification has found `hard_states`.
    With the first round's large steps, that would move the boundary between two ways round an
    obstacle out of its place.
    """

    def __init__(
        self,
        model: Model,
        region: FeasibleRegion,
        demonstrations: Demonstrations,
        hard_states: np.ndarray,
        low_cost: LowCostStates,
        rng: np.random.Generator,
    ) -> None:
        self.rng = rng
        self._model = model
        self._region = region
        self._demonstrations = demonstrations
        self._hard_states = hard_states
        self._low_cost, self._order = low_cost, np.arange(CURRICULUM.batch)
        self._priorities: np.ndarray | None = None
        self._fresh_batches: list[np.ndarray] = []
        self._fresh = self._last_batch = self._violating = hard_states[:0]

    def draw(self) -> np.ndarray:
        """Returns the next batch, in random order."""
        if not self._fresh_batches:
            self._fresh_batches = self._draw_fresh_batches()
        rng, tuning, fresh = self.rng, CURRICULUM, self._fresh_batches.pop()
        copies = min(tuning.near_violating, tuning.copies_per_violation * len(self._violating))
        near_violating = self._near(self._violating, copies, fresh)
        feasible = self._region.probability(near_violating) > rng.random(copies)
        kinds = [
            self._low_cost.propose(fresh[-tuning.low_cost :]),
            near_violating[feasible],
            self._near(self._hard_states, tuning.near_hard, fresh, self._priorities),
            rng.choice(self._demonstrations.points, tuning.demonstrated),
            self._demonstrations.near_steady_state(
                self._model, fresh[-tuning.near_steady_state :], rng
            ),
            fresh,
        ]
        self._order = rng.permutation(tuning.batch)
        self._last_batch = np.vstack(kinds)[self._order]
        return self._last_batch

    def draw_candidates(self) -> np.ndarray:
        """Returns states among which to look for a boundary between two heads.

        Some are from later steps of runs, since a run may meet such a boundary at any step.
        """
        fresh = self.rng.choice(self._fresh, CURRICULUM.batch)
        later = self.rng.choice(self._demonstrations.points, CURRICULUM.batch)
        return np.vstack([self._last_batch, fresh, later])

    def prioritize(self, usages: np.ndarray) -> None:
        """Takes the share of the allowance that the network now uses from each hard state."""
        weights = np.clip(usages, *CURRICULUM.priority_usages) ** 2
        self._priorities = weights / weights.sum()

    def report(self, cost: np.ndarray, penalty: np.ndarray) -> None:
        """Takes each rollout's cost above its cheapest step, and its constraint penalty.

        The penalty is NaN for a rollout that did not begin at the last batch's initial state.
        """
        cost = np.where(penalty <= CURRICULUM.min_penalty, cost, np.nan)
        self._low_cost.report(cost[np.argsort(self._order)][: CURRICULUM.low_cost])
        if len(self._hard_states):
            worst = np.argsort(-penalty)[: CURRICULUM.near_violating // 2]
            followed = self.rng.random(len(worst)) < CURRICULUM.follow_probability
            violating = worst[followed & (penalty[worst] > CURRICULUM.min_penalty)]
            self._violating = self._last_batch[violating]

    def _draw_fresh_batches(self) -> list[np.ndarray]:
        width, tuning = self._model.box.shape[1], CURRICULUM
        fresh = self._region.draw(self.rng, tuning.batch * tuning.block)
        self._fresh = fresh if len(fresh) else self._demonstrations.points
        batches = np.resize(self._fresh, (tuning.block, tuning.batch, width))
        outer = self._pushed_outward(batches[:, : tuning.pushed_outward].reshape(-1, width))
        batches[:, : tuning.pushed_outward] = outer.reshape(tuning.block, -1, width)
        return list(batches)

    def _pushed_outward(self, points: np.ndarray) -> np.ndarray:
        """Moves each point away from the centre, unless the MPC is likely infeasible there."""
        factor = self.rng.uniform(1, CURRICULUM.max_outward_factor, (len(points), 1))
        if self._model.reachable:
            growth = (factor - 1) / CURRICULUM.reachable_outward_shrink
            moved = points + growth * (points - points.mean(axis=0))
        else:
            centre = self._model.box.mean(axis=0)
            moved = np.clip(centre + factor * (points - centre), *self._model.box)
        return np.where(self._region.probability(moved)[:, None] > 0.5, moved, points)

    def _near(
        self,
        points: np.ndarray,
        count: int,
        fresh: np.ndarray,
        probabilities: np.ndarray | None = None,
    ) -> np.ndarray:
        """Returns so many random neighbours of these points, or none if there is no point."""
        if not len(points):
            return points
        sizes = 10 ** self.rng.uniform(*CURRICULUM.near_exponents, (count, 1))
        centres = self.rng.choice(points, count, p=probabilities)
        return neighbours(self._model, centres, sizes, fresh, self.rng)
