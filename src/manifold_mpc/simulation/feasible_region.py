"""Drawing starts where the MPC is likely to be feasible, from the starts tried so far."""

import numpy as np

from manifold_mpc.model.model import Model

_NEIGHBOURS = 8


class FeasibleRegion:
    def __init__(
        self, model: Model, points: np.ndarray, feasible: np.ndarray, held_out: bool = False
    ) -> None:
        self._model, self._box, self._held_out = model, (box := model.box), held_out
        self._feasible, self._tree = feasible, None
        if not feasible.all():
            from scipy.spatial import KDTree  # slow to import

            self._tree = KDTree(points / np.ptp(box, axis=0))

    def probability(self, points: np.ndarray) -> np.ndarray:
        """The share of each point's nearest tried starts that were feasible."""
        if self._tree is None:
            return np.ones(len(points))
        count = min(_NEIGHBOURS, len(self._feasible))
        nearest = self._tree.query(points / np.ptp(self._box, axis=0), [*range(1, count + 1)])[1]
        return self._feasible[nearest].mean(axis=1)

    def draw(self, rng: np.random.Generator, count: int, probability: float = 0.0) -> np.ndarray:
        """Draws initial states that are likelier than `probability` to be feasible."""
        found = np.empty((0, self._box.shape[1]))
        for _ in range(100):
            points = self._model.draw(rng, count, self._held_out)
            found = np.vstack([found, points[self.probability(points) > probability]])
            if len(found) >= count:
                break
        return found[:count]
