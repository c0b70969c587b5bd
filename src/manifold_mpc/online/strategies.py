"""Ways to use the whole predicted input sequence online. Each object serves one closed loop."""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from manifold_mpc.model.constraints import ROUNDING, sizes
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.online.prediction import Predictor, Values
from manifold_mpc.runtime.controller import Controller


class WarmStart:
    """Solves the MPC with the controller's predicted input sequence as the initial guess.

    Parameters
    ----------
    controller : Controller
        A state feedback for the MPC's system.
    mpc : MPC
        The MPC, from `load_mpc`.
    """

    def __init__(self, controller: Controller, mpc: MPC) -> None:
        self._predict, self._mpc = Predictor(controller, mpc), mpc

    def __call__(self, point: Values) -> Solution:
        """Solves the MPC at one state.

        Parameters
        ----------
        point : array_like or dict
            The controller's x*, or the values by name. If x* lacks a state, give all the states in
            place of the parametrization's own variables.

        Returns
        -------
        Solution
            It has `status`, `policy`, `states`, `cost`, `iterations` and `seconds`. The time
            includes predicting the policy and simulating it.
        """
        point, began = self._predict.point(point), time.perf_counter()
        guess = self._mpc.from_policy(point, self._predict(point))
        preparing = time.perf_counter() - began
        solution = self._mpc.solve(point, guess)
        return replace(solution, seconds=solution.seconds + preparing)


class SparseFeedback:
    """Applies the predicted inputs in open loop between measurements, then holds the last one.

    Parameters
    ----------
    controller : Controller
        The controller that predicts the input sequence at each measurement.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller, self._age = controller, 0
        self._policy: np.ndarray | None = None

    def __call__(self, x: ArrayLike | None = None) -> np.ndarray:
        """Returns the control input for the next sample.

        Parameters
        ----------
        x : array_like, optional
            The controller's x*, if there is a new measurement. The first call needs one.
        """
        if x is not None:
            self._policy, self._age = self._controller.policy(x), 0
        if self._policy is None:
            raise ValueError("The first call needs a measurement.")
        self._age += 1
        return self._policy[..., min(self._age, self._controller.horizon) - 1, :]


class Guard:
    """Applies the controller's input only if its predicted sequence meets the hard constraints.

    Otherwise it falls back on the solver, if `solver` is set, and then on the last feasible
    sequence, shifted in time. If that is infeasible too, it takes the sequence with the smaller
    constraint violation.

    Parameters
    ----------
    controller : Controller
        A state feedback for the MPC's system.
    mpc : MPC
        The MPC, from `load_mpc`, on whose model the sequence is checked.
    solver : bool
        Whether to solve the MPC when the controller's sequence is infeasible.
    tolerance : float, optional
        The largest violation that is accepted, in each constraint's own units. The default is a
        millionth of the constraint's size.

    Attributes
    ----------
    source : str
        Where the last input came from: "controller", "solver", "plan" or "infeasible".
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
        """Returns the control input to apply, with the shape (n_u,).

        Parameters
        ----------
        point : array_like or dict
            The controller's x*, or the values by name. If x* lacks a state, give all the states in
            place of the parametrization's own variables.
        """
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
        if self._plan is None or not self._within_rate_limit(point, self._plan[0]):
            return "infeasible", policy
        shifted = self._violations(point, self._plan)
        if (shifted <= self._tolerance).all():
            return "plan", self._plan
        # Nearer steps weigh more: a later violation can still be averted.
        weights = np.outer(0.5 ** np.arange(len(own)), 1 / self._mpc.scaling.rows)
        is_smaller = (weights * own).sum() <= (weights * shifted).sum()
        return "infeasible", policy if is_smaller else self._plan

    def _within_rate_limit(self, point: np.ndarray, first_input: np.ndarray) -> bool:
        last = self._mpc.model.split(point)[2]
        return not last.size or bool(
            (abs(first_input - last) <= self._mpc.model.max_step * (1 + 1e-6)).all()
        )

    def _violations(self, point: np.ndarray, policy: np.ndarray) -> np.ndarray:
        model, states = self._mpc.model, self._mpc.rollout(point, policy)
        p = np.tile(model.split(point)[1], (model.horizon, 1))
        violations = model.violations(states[:-1], policy, p, states[1:])
        return np.nan_to_num(violations, nan=1e30, posinf=1e30) * self._held
