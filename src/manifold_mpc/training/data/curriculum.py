"""The starts of each batch of training runs."""

import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.training.data.demonstrations import Demonstrations

RUNS = 192
_KNOWN, _NEAR_REST, _HARD, _PURSUED, _OUTER = 12, 16, 24, 32, 32
_BLOCK = 100  # batches whose fresh starts are drawn at once


class Curriculum:
    """Most starts are fresh. Others lie along the MPC's runs, near its rest, or near bad starts.

    Those are the `hard` ones that a stress test found, and the most penalized of the batch before.
    The last kind follows a fault into the sliver of starts where it survives. It waits for a first
    stress test: with the first round's large steps it would chase the line between two ways round
    an obstacle out of its place.
    """

    def __init__(
        self,
        model: Model,
        region: FeasibleRegion,
        demonstrations: Demonstrations,
        hard: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._region, self._demonstrations, self._hard = (
            model,
            region,
            demonstrations,
            hard,
        )
        self.rng, self._box = rng, model.box
        self._waiting: list[np.ndarray] = []
        self._last = self._pursued = hard[:0]

    def draw(self) -> np.ndarray:
        known = self._demonstrations.points
        if not self._waiting:
            fresh = self._region.draw(self.rng, RUNS * _BLOCK)
            shape = (_BLOCK, RUNS, self._box.shape[1])
            batches = np.resize(fresh if len(fresh) else known, shape)
            batches[:, :_OUTER] = self._outward(batches[:, :_OUTER].reshape(-1, shape[2])).reshape(
                _BLOCK, _OUTER, -1
            )
            self._waiting = list(batches)
        near = self._near(self._pursued, min(_PURSUED, 4 * len(self._pursued)))
        chosen = [
            near[self._region.probability(near) > self.rng.random(len(near))],
            self._near(self._hard, _HARD * bool(len(self._hard))),
            self.rng.choice(known, _KNOWN),
            self._demonstrations.near_steady_state(
                self._model, self._waiting[-1][-_NEAR_REST:], self.rng
            ),
        ]
        self._last = self.rng.permutation(np.vstack([*chosen, self._waiting.pop()])[:RUNS])
        return self._last

    def report(self, penalty: np.ndarray) -> None:
        if len(self._hard):
            worst = np.argsort(-penalty)[: _PURSUED // 2]
            kept = (penalty[worst] > 0.1) & (self.rng.random(len(worst)) < 0.7)
            self._pursued = self._last[worst[kept]]

    def _outward(self, points: np.ndarray) -> np.ndarray:
        """Most rare faults lie in the box's corners, which uniform draws hardly ever reach."""
        centre, factor = self._box.mean(axis=0), self.rng.uniform(1, 2.5, (len(points), 1))
        moved = np.clip(centre + factor * (points - centre), *self._box)
        if self._model.reachable:  # whose own corners are what counts
            moved = points + (factor - 1) / 6 * (points - points.mean(axis=0))
        return np.where(self._region.probability(moved)[:, None] > 0.5, moved, points)

    def _near(self, points: np.ndarray, count: int) -> np.ndarray:
        """By anything from a thousandth to a thirtieth of each range."""
        points, (low, high) = self.rng.choice(points, count), self._box
        size = 10 ** self.rng.uniform(-3, -1.5, (count, 1))
        moved = points + size * (high - low) * self.rng.standard_normal(points.shape)
        if self._model.reachable:
            one, other = self.rng.choice(self._waiting[-1], (2, count))
            return points + 3 * size * (one - other)
        return np.clip(moved, np.minimum(low, points), np.maximum(high, points))
