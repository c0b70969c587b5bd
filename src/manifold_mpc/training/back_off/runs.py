"""Runs of the MPC on the true plant, which show how far it exceeds each constraint."""

from dataclasses import replace

import numpy as np

from manifold_mpc.simulation.feedback_laws import stopping
from manifold_mpc.simulation.robust import RobustBatch, RunConditions
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.training.back_off.tuning import BACK_OFF
from manifold_mpc.validation.robust.relaxed import RelaxedMPC
from manifold_mpc.validation.robust.runs import RobustEvaluator


class RunPool:
    """A growing set of runs with magnified noise, at the corners of the uncertain constants.

    A run is known by its index. Its peaks are those of the constraint functions, in their units.
    """

    def __init__(
        self, mpc: RelaxedMPC, robust: RobustEvaluator, usual_steps: int, rng: np.random.Generator
    ) -> None:
        self._mpc, self._robust, self._usual_steps, self._rng = mpc, robust, usual_steps, rng
        self._simulator, self._model = robust.simulator, mpc.original
        self._points = self._model.box[:0]
        self._constants = robust.simulator.draw(np.arange(0)).constants
        self._steps = np.empty(0, int)
        self._peak_steps = np.empty((0, len(self._model.rows)), int)
        if estimator := robust.mpc.estimator:  # so that it takes the magnified noise for normal
            factor = BACK_OFF.noise_factor**2
            estimator = replace(
                estimator, noise=factor * estimator.noise, process=factor * estimator.process
            )
        self._feedback = replace(robust.mpc, estimator=estimator)

    def add(self, share: float, worst: np.ndarray) -> np.ndarray:
        """Draws this share of a round's runs, some near the `worst`, and returns their indices."""
        points, constants, steps = self._draw(round(share * BACK_OFF.initial_states), worst)
        planned = self._planned_peaks(points)
        tolerance, hard = self._robust.baseline.tolerance, self._robust.evaluator.hard
        feasible = (planned[:, hard] <= tolerance).all(axis=1)
        steps = self._lengths(planned[feasible][:, hard], steps[feasible], share)
        kept, first = np.flatnonzero(feasible)[steps > 0], len(self._points)
        self._points = np.vstack([self._points, points[kept]])
        self._constants = np.vstack([self._constants, constants[kept]])
        self._steps = np.append(self._steps, steps[steps > 0])
        self._peak_steps = np.pad(self._peak_steps, ((0, len(kept)), (0, 0)))
        self._simulator = self._robust.simulator.changed(
            noise_factor=BACK_OFF.noise_factor, initial_states=self._points
        )
        return first + np.arange(len(kept))

    def peaks(self, runs: np.ndarray, back_offs: np.ndarray) -> np.ndarray:
        """Simulates the MPC with these back-offs, and returns (runs, constraints)."""
        robust, conditions = self._robust, self._conditions(runs)
        law = stopping(self._mpc.in_place_of(self._feedback, back_offs), self._steps[runs])
        excess = robust.excess(RobustBatch(self._simulator, conditions, law).noisy())
        self._peak_steps[runs] = excess.argmax(axis=1)
        return excess.max(axis=1)

    def shorten(self, run: int, constraints: np.ndarray) -> None:
        """Ends a run well after its peaks of these constraints, since it will be repeated."""
        needed = 2 * self._peak_steps[run, constraints].max() + self._model.horizon
        self._steps[run] = min(self._steps[run], needed)

    def excluded(self, run: int) -> np.ndarray:
        """Marks the constraints that the verdict would not require in a run."""
        conditions = self._conditions(np.array([run]))
        return self._robust.exclusion(self._simulator, conditions, steps=int(self._steps[run]))

    def _conditions(self, runs: np.ndarray) -> RunConditions:
        return RunConditions(runs, self._constants[runs])

    def _draw(self, count: int, worst: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns initial states and constants, and the steps of those that have a `worst` run."""
        model, rng = self._model, self._rng
        points, steps = model.draw(rng, count), np.zeros(count, int)
        constants = self._simulator.at_corners(len(self._points) + np.arange(count)).constants
        low, high = model.box
        if not model.reachable:  # an estimator's first guess is the middle of the ranges
            ends = np.where(rng.random(points.shape) < 0.5, low, high)
            points = np.where(rng.random(points.shape) < BACK_OFF.at_end_share, ends, points)
        if worst.size:
            near, parents = slice(count // 2), rng.choice(worst, count // 2)
            if model.reachable:  # the states between two initial states are plausible too
                moves = points[near] - self._points[parents]
            else:
                moves = (high - low) * rng.standard_normal(points[near].shape)
            moved = self._points[parents] + BACK_OFF.neighbour_distance * moves
            points[near] = moved if model.reachable else np.clip(moved, low, high)
            redrawn = rng.random(constants[near].shape) < 1 / (1 + constants.shape[1])
            constants[near] = np.where(redrawn, constants[near], self._constants[parents])
            steps[near] = self._steps[parents]
        return points, constants, steps

    def _planned_peaks(self, points: np.ndarray) -> np.ndarray:
        """Returns the peaks along the MPC's first plans, as shares of the constraints' sizes."""
        evaluator = self._robust.baseline.evaluator
        solutions = self._mpc.solve_each(points, np.zeros(len(evaluator.sizes)))
        plans = Trajectory(
            np.array([each.states for each in solutions]),
            np.array([each.policy for each in solutions]),
        )
        peaks = evaluator(points, self._model.split(points)[1][:, None], plans).peak_excess
        solved = np.array([each.solved for each in solutions])
        return np.where(solved[:, None], peaks / evaluator.sizes, np.inf)

    def _lengths(self, planned: np.ndarray, inherited: np.ndarray, share: float) -> np.ndarray:
        """Returns each run's steps. The long ones go to plans that come near a constraint."""
        simulator = self._simulator
        mismatch = simulator.settings.estimates or simulator.settings.uncertain
        steps = np.full(len(planned), BACK_OFF.first_samples if mismatch else 0)
        nearness = np.minimum(planned, -BACK_OFF.near / 10)  # active ones tie, in random order
        shuffled = self._rng.permutation(len(planned))
        ranks = np.argsort(-nearness[shuffled], axis=0, kind="stable")
        ranks = ranks[:, np.argsort(-nearness.max(axis=0, initial=-np.inf), kind="stable")]
        order = np.array(list(dict.fromkeys(shuffled[ranks.ravel()].tolist())), int)
        usual = max(4, round(share * BACK_OFF.usual_runs))
        steps[order[:usual]] = self._usual_steps
        steps[shuffled[: usual // 4]] = self._usual_steps
        steps[order[: BACK_OFF.whole_runs]] = simulator.steps
        longer = np.flatnonzero(inherited > steps)
        within_budget = np.cumsum(inherited[longer]) <= usual * self._usual_steps
        steps[longer[within_budget]] = inherited[longer[within_budget]]
        return steps
