"""The starts of each batch of training runs."""

import numpy as np

from manifold_mpc.simulation.starts import Region

RUNS = 192
_KNOWN, _HARD, _PURSUED = 24, 32, 32
_BLOCK = 100  # batches whose fresh starts are drawn at once


class Curriculum:
    """Most starts are fresh. The others are `known` points, or lie near starts that went badly.

    Those are the `hard` ones that a stress test found, and the most penalized of the batch before.
    The last kind follows a fault into the sliver of starts where it survives.
    """

    def __init__(
        self,
        box: np.ndarray,
        region: Region,
        known: np.ndarray,
        hard: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._box, self._region, self._known, self._hard, self.rng = box, region, known, hard, rng
        self._waiting: list[np.ndarray] = []
        self._last = self._pursued = known[:0]

    def draw(self) -> np.ndarray:
        if not self._waiting:
            fresh = self._region.draw(self.rng, RUNS * _BLOCK, 0.3)
            shape = (_BLOCK, RUNS, self._box.shape[1])
            self._waiting = list(np.resize(fresh if len(fresh) else self._known, shape))
        near = self._near(self._pursued, min(_PURSUED, 4 * len(self._pursued)))
        chosen = [
            near[self._region.chance(near) > 0.6],
            self._near(self._hard, _HARD * bool(len(self._hard))),
            self.rng.choice(self._known, _KNOWN),
        ]
        self._last = self.rng.permutation(np.vstack([*chosen, self._waiting.pop()])[:RUNS])
        return self._last

    def report(self, penalty: np.ndarray) -> None:
        worst = np.argsort(-penalty)[: _PURSUED // 2]
        worst = worst[(penalty[worst] > 0.1) & (self.rng.random(len(worst)) < 0.7)]
        self._pursued = self._last[worst]

    def _near(self, points: np.ndarray, count: int) -> np.ndarray:
        """By anything from a thousandth to a thirtieth of each range."""
        points, (low, high) = self.rng.choice(points, count), self._box
        size = 10 ** self.rng.uniform(-3, -1.5, (count, 1))
        moved = points + size * (high - low) * self.rng.standard_normal(points.shape)
        return np.clip(moved, np.minimum(low, points), np.maximum(high, points))
