"""Disturbances that are recorded with the estimator in the loop, and replayed in training.

Behind its estimator, a controller sees the model itself plus a disturbance at each step. That
disturbance holds the noise, the estimation error and the model mismatch. Replaying it means that
nothing has to be differentiated through the estimator.
"""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.model.plant import Plant
from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.robust import RobustBatch
from manifold_mpc.training.data.tuning import DISTURBANCES
from manifold_mpc.validation.robust.runs import RobustEvaluator


def fresh_run_numbers(rng: np.random.Generator, count: int) -> np.ndarray:
    """Returns the numbers of output-feedback runs that no verdict uses."""
    return rng.integers(10**6, 10**12, count)


@dataclass(frozen=True)
class RecordedDisturbances:
    """Output-feedback runs as the controller experienced them."""

    points: np.ndarray
    """(runs, steps, n): the estimates."""
    disturbances: np.ndarray
    """What each step added to the model's next state and to the references."""
    hold: int
    """The steps for which each set point lasts."""

    @classmethod
    def record(
        cls, robust: RobustEvaluator, feedback: FeedbackLaw, rng: np.random.Generator
    ) -> "RecordedDisturbances | None":
        """Runs the output-feedback loop. The result is None if every run diverges."""
        simulator = robust.simulator
        model = simulator.model
        conditions = simulator.draw(fresh_run_numbers(rng, DISTURBANCES.runs))
        run = RobustBatch(simulator, conditions, feedback).noisy()
        distance = np.abs(run.estimated - model.box.mean(axis=0))
        near = distance < DISTURBANCES.max_distance * np.ptp(model.box, axis=0)
        near[:, :, : model.n_x] |= model.periods > 0
        kept = near.all(axis=(1, 2)) & np.isfinite(run.trajectory.x).all(axis=(1, 2))
        if not kept.any() or simulator.steps < 2:
            return None
        points = run.estimated[kept]
        u = run.trajectory.u[kept, :-1].reshape(-1, model.n_u)
        x, p, _ = model.split(points[:, :-1].reshape(len(u), -1))
        predicted = np.hstack([Plant(model)(x, u, p), p])
        predicted = predicted.reshape(len(points), simulator.steps - 1, -1)
        disturbances = np.nan_to_num(points[:, 1:, : predicted.shape[2]] - predicted)
        return cls(points, np.pad(disturbances, [(0, 0), (0, 1), (0, 0)]), simulator.hold)

    def draw(
        self, rng: np.random.Generator, count: int, length: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns initial states, and the (length, count, n) disturbances that followed them.

        Half of them begin with a new set point. None goes on into the next set point.
        """
        runs = rng.integers(len(self.points), size=count)
        first = rng.integers(self.points.shape[1], size=count)
        first[::2] -= first[::2] % self.hold
        last = first - first % self.hold + self.hold - 1
        steps = first + np.arange(length)[:, None]
        disturbances = self.disturbances[runs, np.minimum(steps, last)]
        return self.points[runs, first], np.where((steps < last)[..., None], disturbances, 0)
