"""The one excuse for violating a hard constraint: the MPC does so too, although it knows all.

That MPC has the true state and the true constants. It has no back-off and meets no noise, so
whatever the estimator, the model mismatch or the noise causes is never excused.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.mpc_rollouts import MPCSimulator
from manifold_mpc.simulation.robust import RobustBatch, RobustSimulator, RunConditions
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE


class Exclusion:
    """Tells which constraints a run need not satisfy. It simulates the MPC once for each run."""

    def __init__(
        self, mpc: MPC, evaluator: CostEvaluator, state_feedback: FeedbackLaw, tolerance: float
    ) -> None:
        """`evaluator` is that of the plant, whose last parameters are the uncertain constants."""
        self._nominal, self._evaluator = mpc, evaluator
        self._state_feedback, self._tolerance = state_feedback, tolerance
        self._known: dict[tuple[int, int | None, bytes, bytes], np.ndarray] = {}
        self.solves = 0
        """The number of times that the MPC has been solved so far."""

    def __call__(
        self, simulator: RobustSimulator, run: RunConditions, steps: int | None = None
    ) -> np.ndarray:
        """Marks the constraints that the MPC violates in one run, or all if it gives no input.

        The run is cut short after `steps`, if they are given.
        """
        key = simulator.warm_up, steps, run.numbers.tobytes(), run.constants.tobytes()
        if key not in self._known:
            self._known[key] = self._violated(simulator, run, steps)
        return self._known[key]

    def _violated(
        self, simulator: RobustSimulator, run: RunConditions, steps: int | None
    ) -> np.ndarray:
        evaluator, plant = self._evaluator, self._evaluator.model
        takeover = RobustBatch(simulator, run, self._state_feedback)
        x, _, last_input = simulator.model.split(takeover.points[0])
        violated, set_points = np.zeros(len(plant.rows), bool), takeover.set_points[0]
        for count, references in enumerate(set_points):
            length = min(simulator.hold, (steps or simulator.steps) - count * simulator.hold)
            if length <= 0:
                break
            p = np.append(references, run.constants[0])
            point = plant.join(x, p, last_input)
            self.solves += 1
            if not (np.isfinite(point).all() and self._mpc.solve(point, cold=[0]).solved):
                return np.ones(len(plant.rows), bool)
            goes_on = steps is None and count == len(set_points) - 1
            most = ACCEPTANCE.max_length_factor * length if goes_on else 0
            rollout = self._simulator.run(point, length, most)
            self.solves += len(rollout.solves)
            trajectory = rollout.trajectory
            if not np.isfinite(trajectory.x).all():
                return np.ones(len(plant.rows), bool)
            peaks = evaluator(point[None], p[None, None], trajectory).peak_violations[0]
            violated |= peaks > self._tolerance * evaluator.sizes
            x, last_input = trajectory.x[0, -1], trajectory.u[0, -1]
        return violated

    @cached_property
    def _simulator(self) -> MPCSimulator:
        return MPCSimulator(self._mpc, self._evaluator, always_multistart=False)

    @cached_property
    def _mpc(self) -> MPC:
        nominal, problem = self._nominal.model, self._evaluator.model.problem
        if self._evaluator.model.n_p == nominal.n_p and not nominal.back_offs.any():
            return self._nominal
        model = Model(problem.with_back_offs(dict.fromkeys(problem.back_offs, 0.0)))
        if nominal.problem.linear and not problem.linear:  # whose terminal cost needs the matrices
            terminal = nominal.function("terminal", nominal.plan_terminal_cost)
            model.plan_terminal_cost = terminal(model.x, model.u, ca.vec(model.p[: nominal.n_p]))
        return MPC(model, self._nominal.scheme)
