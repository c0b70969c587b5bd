"""Ways to use a whole predicted policy while the plant runs. Each object serves one run.

`WarmStart` and `Guard` are called with the controller's x*, or with a dict of values by name. Where
x* lacks a state, they take all the states in place of the parametrization's own variables.
"""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from manifold_mpc.model.constraints import ROUNDING, sizes
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.online.prediction import Predictor, Values
from manifold_mpc.runtime.controller import Controller


class WarmStart:
    """The implicit MPC, started from the controller's policy."""

    def __init__(self, controller: Controller, mpc: MPC) -> None:
        self._predict, self._mpc = Predictor(controller, mpc), mpc

    def __call__(self, point: Values) -> Solution:
        """The solution's `seconds` include predicting the policy and simulating it."""
        point, began = self._predict.point(point), time.perf_counter()
        guess = self._mpc.from_policy(point, self._predict(point))
        preparing = time.perf_counter() - began
        solution = self._mpc.solve(point, guess)
        return replace(solution, seconds=solution.seconds + preparing)


class SparseFeedback:
    """Plays the predicted policy between measurements, and holds its last move after that."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._age = controller, 0
        self._policy: np.ndarray | None = None

    def __call__(self, x: ArrayLike | None = None) -> np.ndarray:
        """The next move. Pass x* when there is a new measurement, and nothing when there is not."""
        if x is not None:
            self._policy, self._age = self._controller.policy(x), 0
        if self._policy is None:
            raise ValueError("The first call needs a measurement.")
        self._age += 1
        return self._policy[..., min(self._age, self._controller.horizon) - 1, :]


class Guard:
    """Applies the controller's move only if its policy keeps the hard constraints on the model.

    Otherwise it falls back on the solver, if `solver` is set, and then on the last feasible plan,
    shifted. If that is infeasible too, it takes whichever of the two violates less.
    `source` says what the last call used: controller, solver, plan, or infeasible.
    `tolerance` is in each constraint's own units; the default is a millionth of its size.
    """

    def __init__(
        self, controller: Controller, mpc: MPC, solver: bool = False, tolerance: float | None = None
    ) -> None:
        self._predict, self._mpc = Predictor(controller, mpc), mpc
        self._solver, model = solver, mpc.model
        self._tolerance = ROUNDING * sizes(model, mpc.scaling) if tolerance is None else tolerance
        self._held = np.array(
            [
                [row.soft is None and row.holds_at(k, model.horizon) for row in model.rows]
                for k in range(model.horizon)
            ],
            bool,
        )
        self._plan: np.ndarray | None = None
        self.source = "controller"

    def __call__(self, point: Values) -> np.ndarray:
        point = self._predict.point(point)
        self.source, policy = self._choose(point)
        if self.source != "infeasible":
            self._plan = policy
        if self._plan is not None:
            self._plan = np.vstack([self._plan[1:], self._plan[-1:]])
        return policy[0]

    def _choose(self, point: np.ndarray) -> tuple[str, np.ndarray]:
        policy = self._predict(point)
        own = self._violations(point, policy)
        if (own <= self._tolerance).all():
            return "controller", policy
        if self._solver:
            solution = self._mpc.solve(point, self._mpc.from_policy(point, policy))
            if solution.solved:
                return "solver", solution.policy
        if self._plan is None or not self._within_step(point, self._plan[0]):
            return "infeasible", policy
        shifted = self._violations(point, self._plan)
        if (shifted <= self._tolerance).all():
            return "plan", self._plan
        # Nearer steps weigh more: a later violation can still be averted.
        weights = np.outer(0.5 ** np.arange(len(own)), 1 / self._mpc.scaling.rows)
        return "infeasible", policy if (weights * own).sum() <= (
            weights * shifted
        ).sum() else self._plan

    def _within_step(self, point: np.ndarray, move: np.ndarray) -> bool:
        last = self._mpc.model.split(point)[2]
        return not last.size or bool(
            (abs(move - last) <= self._mpc.model.max_step * (1 + 1e-6)).all()
        )

    def _violations(self, point: np.ndarray, policy: np.ndarray) -> np.ndarray:
        model, states = self._mpc.model, self._mpc.rollout(point, policy)
        p = np.tile(model.split(point)[1], (model.horizon, 1))
        broken = model.violations(states[:-1], policy, p, states[1:])
        return np.nan_to_num(broken, nan=1e30, posinf=1e30) * self._held
