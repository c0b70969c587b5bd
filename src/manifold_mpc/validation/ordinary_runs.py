"""Ordinary closed-loop runs, with the estimator and the noise, for calibrating the region."""

import numpy as np

from manifold_mpc.config.evaluation import ClosedLoop
from manifold_mpc.export.verification.native import NativeController
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import wrapped
from manifold_mpc.runtime.memory import reference_indices
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.baseline import noise_levels
from manifold_mpc.simulation.feedback_laws import explicit
from manifold_mpc.simulation.laws import Explicit
from manifold_mpc.simulation.robust import RobustBatch, RobustSimulator, Segment
from manifold_mpc.simulation.runs import SimulationConditions, simulate
from manifold_mpc.validation.metrics.tuning import ROBUST
from manifold_mpc.validation.robust.settings import RobustSettings
from manifold_mpc.validation.runs.test_set import TestSet

_NOISE_LEVELS = 4  # the standard deviations by which a warm-up may leave the `sample` ranges


def feasible_initial_states(model: Model, test_set: TestSet, count: int) -> np.ndarray:
    """Returns up to `count` initial states of the test set, in random order.

    If the MPC was feasible at all that were tried, random ones make up for any that are missing.
    """
    rng, points = generator(0, "region"), test_set.points
    if len(points) < count and not len(test_set.infeasible) + len(test_set.unsolved):
        points = np.vstack([points, model.draw(rng, count - len(points), held_out=True)])
    return rng.permutation(points)[:count]


class OrdinaryRuns:
    """Simulates a controller as validation does, and records the x* that its status is about."""

    def __init__(
        self,
        controller: Controller,
        model: Model,
        view: View,
        steps: int,
        noise: float | dict[str, float] | None,
        robust: RobustSettings | None,
        in_c: NativeController | None = None,
    ) -> None:
        """Each set point lasts `steps` steps. `robust` adds the sensors and the model mismatch.

        `in_c` is the compiled control law, which is simulated instead if it is given.
        """
        self._in_c = in_c
        self._controller, self._model, self._view, self._steps = controller, model, view, steps
        self._noise, self._robust = noise_levels(model, ClosedLoop(noise=noise)), robust
        parts = controller.parts
        given = np.array(reference_indices(parts.interface, parts.estimator), int)
        self.given = parts.interface.n_observed + given
        """The places in x* of the references and parameters that the caller gives."""

    def __call__(
        self, points: np.ndarray, count: int, seed: int, extremes_only: bool
    ) -> list[np.ndarray]:
        """Returns x*, (steps, n), along `count` runs from the `points`, unless a run diverges.

        With `extremes_only`, a run is reduced to two rows: each variable's least and largest value.
        """
        interface = self._controller.parts.interface
        low, high = interface.clipping_box
        set_points = 1 + (self._robust.output_feedback.set_point_changes if self._robust else 0)
        size = max(1, ROBUST.batch_cells // (set_points * self._steps * len(low)))
        simulate_batch = self._with_output_feedback if self._robust else self._with_state_feedback
        runs: list[np.ndarray] = []
        for first in range(0, count if len(points) else 0, size):
            numbers = np.arange(first, min(first + size, count))
            for part in simulate_batch(points, numbers, seed):
                with np.errstate(invalid="ignore"):
                    x_star = wrapped(part, interface.turns)
                if extremes_only:
                    x_star = np.stack([x_star.min(axis=1), x_star.max(axis=1)], axis=1)
                runs.extend(x_star[((x_star >= low) & (x_star <= high)).all(axis=(1, 2))])
        return runs

    def _with_state_feedback(
        self, points: np.ndarray, numbers: np.ndarray, seed: int
    ) -> list[np.ndarray]:
        model, points = self._model, points[numbers % len(points)]
        rng = generator(seed, int(numbers[0]), "region")
        references = np.repeat(model.split(points)[1][:, None], self._steps, axis=1)
        noise = self._noise * rng.standard_normal((len(points), self._steps, model.n_x))
        law = Explicit(self._controller, self._view, seed=int(rng.integers(2**31)), in_c=self._in_c)
        trajectory = simulate(model, SimulationConditions(points, references, noise), law)
        x_star = np.stack([x for _, x in law.visited], axis=1)
        return [x_star[np.isfinite(trajectory.x).all(axis=(1, 2))]]

    def _with_output_feedback(
        self, points: np.ndarray, numbers: np.ndarray, seed: int
    ) -> list[np.ndarray]:
        assert self._robust
        parts = self._controller.parts
        simulator = RobustSimulator(
            self._model,
            self._robust.output_feedback,
            self._robust.plant,
            noise=self._noise,
            initial_states=points,
            hold=self._steps,
            seed=int(generator(self._robust.seed, seed, "region").integers(2**31)),
            warm_up=self._robust.closed_loop.warm_up,
        )
        feedback = explicit(
            self._in_c or self._controller, self._view, parts.interface, parts.estimator, self._in_c
        )
        batch = RobustBatch(simulator, simulator.draw(numbers), feedback)
        segments = [each for each in (batch.warm_up, batch.noisy()) if each]
        if not batch.warm_up:
            return [self._x_star(segments)]
        # Manual control that drives the plant out of its ranges is not ordinary, and must set the
        # status. Such a run is replaced with one that has no warm-up.
        low, high = self._model.box[:, : self._model.n_x]
        x, room = batch.warm_up.trajectory.x, _NOISE_LEVELS * self._noise
        inside = (self._model.periods > 0) | ((x >= low - room) & (x <= high + room))
        stayed = inside[:, :, : self._model.n_own].all(axis=(1, 2))
        runs = [self._x_star(segments)[stayed]]
        if not stayed.all():
            conditions = simulator.draw(numbers[~stayed])
            batch = RobustBatch(simulator.changed(warm_up=0), conditions, feedback)
            runs.append(self._x_star([batch.noisy()]))
        return runs

    def _x_star(self, segments: list[Segment]) -> np.ndarray:
        """Joins the x* of consecutive segments. It is NaN in a run that was given up."""
        x_star = np.concatenate([each.x_star for each in segments], axis=1)
        measured = np.concatenate([each.measured for each in segments], axis=1)
        # The status is about the references as they are given, without the integral action.
        x_star[:, :, self.given] = measured[:, :, measured.shape[2] - len(self.given) :]
        x_star[~np.isfinite(segments[-1].trajectory.x).all(axis=(1, 2))] = np.nan
        return x_star
