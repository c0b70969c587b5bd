"""Drawing initial states at which the MPC is likely to be feasible."""

import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.simulation.tuning import SIMULATION


class FeasibleRegion:
    """A nearest-neighbour estimate of the feasible set, from states at which the MPC was solved."""

    def __init__(
        self, model: Model, points: np.ndarray, feasible: np.ndarray, held_out: bool = False
    ) -> None:
        self._model, self._box, self._held_out = model, model.box, held_out
        self._feasible, self._tree = feasible, None
        if not feasible.all():
            from scipy.spatial import KDTree  # slow to import

            self._tree = KDTree(points / np.ptp(self._box, axis=0))

    def probability(self, points: np.ndarray) -> np.ndarray:
        """Returns the share of each point's nearest solved states that were feasible."""
        if self._tree is None:
            return np.ones(len(points))
        count = min(SIMULATION.neighbours, len(self._feasible))
        nearest = self._tree.query(points / np.ptp(self._box, axis=0), [*range(1, count + 1)])[1]
        return self._feasible[nearest].mean(axis=1)

    def draw(self, rng: np.random.Generator, count: int, probability: float = 0.0) -> np.ndarray:
        """Draws initial states that are likelier than `probability` to be feasible.

        It returns fewer than `count` if such states are very rare.
        """
        found = np.empty((0, self._box.shape[1]))
        for _ in range(SIMULATION.max_rejection_rounds):
            points = self._model.draw(rng, count, self._held_out)
            found = np.vstack([found, points[self.probability(points) > probability]])
            if len(found) >= count:
                break
        return found[:count]
