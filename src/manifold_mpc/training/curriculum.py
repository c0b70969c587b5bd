"""The starts of each batch of training runs."""

import numpy as np

from manifold_mpc.judging.reference import Reference
from manifold_mpc.simulation.starts import Region

RUNS = 192
_KNOWN, _HARD, _PURSUED = 24, 32, 32
_BLOCK = 100  # batches whose fresh starts are drawn at once


class Curriculum:
    """Most starts are fresh. Some lie along the MPC's runs, some near those that a stress test
    found, and some near those that were penalized most in the batch before. The last kind follows
    a fault into the sliver of starts where it survives."""

    def __init__(
        self,
        reference: Reference,
        length: int,
        region: Region,
        known: np.ndarray,
        hard: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._reference, self._length, self._region, self.rng = reference, length, region, rng
        self._known, self._hard = known, hard
        self._waiting: list[np.ndarray] = []
        self._last = self._pursued = np.empty((0, known.shape[1] + 1))

    def draw(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts, and the floor of each run's cost."""
        if not self._waiting:
            self._waiting = self._block()
        rows, pursued = self._waiting.pop(), self._pursued
        if len(pursued):
            near = pursued[self.rng.integers(len(pursued), size=min(_PURSUED, 4 * len(pursued)))]
            near[:, :-1] = self._jittered(near[:, :-1], states_only=True)
            near = near[self._region.chance(near[:, :-1]) > 0.6]
            rows[: len(near)] = near
        self._last = rows[self.rng.permutation(RUNS)]
        return self._last[:, :-1], self._last[:, -1]

    def report(self, penalty: np.ndarray) -> None:
        worst = np.argsort(-penalty)[: _PURSUED // 2]
        worst = worst[(penalty[worst] > 0.1) & (self.rng.random(len(worst)) < 0.7)]
        self._pursued = self._last[worst]

    def _block(self) -> list[np.ndarray]:
        def some(points: np.ndarray, count: int) -> np.ndarray:
            return points[self.rng.integers(len(points), size=count * _BLOCK)]

        fresh = self._region.draw(self.rng, RUNS * _BLOCK, 0.3)
        fresh = np.resize(fresh if len(fresh) else self._known, (RUNS * _BLOCK, fresh.shape[1]))
        batches = fresh.reshape(_BLOCK, RUNS, -1)
        batches[:, -_KNOWN:] = some(self._known, _KNOWN).reshape(_BLOCK, _KNOWN, -1)
        if len(self._hard):
            hard = self._jittered(some(self._hard, _HARD), states_only=False)
            batches[:, -_KNOWN - _HARD : -_KNOWN] = hard.reshape(_BLOCK, _HARD, -1)
        lowest = self._reference.yardstick.lowest(self._reference.model.split(fresh)[1])
        return list(np.column_stack([fresh, lowest @ [self._length, 1]]).reshape(_BLOCK, RUNS, -1))

    def _jittered(self, points: np.ndarray, states_only: bool) -> np.ndarray:
        """By anything from a thousandth to a thirtieth of each range."""
        model = self._reference.model
        extent = np.ptp(model.box, axis=0) * (
            np.arange(points.shape[1]) < model.n_x if states_only else 1
        )
        size = 10 ** self.rng.uniform(-3, -1.5, (len(points), 1))
        moved = points + size * extent * self.rng.standard_normal(points.shape)
        return np.clip(moved, np.minimum(model.box[0], points), np.maximum(model.box[1], points))
