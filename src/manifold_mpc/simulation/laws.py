"""The explicit controller and the implicit MPC as laws for a simulation."""

import numpy as np

from manifold_mpc.features.view import Sensor, View
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.simulation.runs import Law
from manifold_mpc.simulation.tuning import SIMULATION


class Explicit:
    """Applies a controller in a batch of runs. `visited` keeps every point and its x*."""

    def __init__(
        self, controller: Controller, view: View, seed: int = 0, in_c: Law | None = None
    ) -> None:
        """`in_c` is the compiled controller, which is called instead if it is given."""
        self._law = in_c or controller
        self._controller, self._sensor = controller, Sensor(view, np.random.default_rng(seed))
        self.visited: list[tuple[np.ndarray, np.ndarray]] = []

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x = self._sensor.read(points)
        self.visited.append((points, x))
        u = np.full((len(x), len(self._controller.inputs)), np.nan)
        finite = np.isfinite(x).all(axis=1)
        u[finite] = self._law(x[finite])
        self._sensor.applied(u)
        return u


class Implicit:
    """Applies the MPC in one run, solving it `every` so many steps.

    It follows its last plan between solves, and when a solve fails. `first` is the solution at
    the initial state, if that is known already.
    """

    def __init__(self, mpc: MPC, every: int = 1, first: Solution | None = None) -> None:
        self._mpc, self._every, self._first = mpc, every, first
        self.plan: Solution | None = None
        self._step, self._plan_age = 0, 0
        reference_ranges = mpc.model.split(np.ptp(mpc.model.box, axis=0))[1]
        self._allowed_change = SIMULATION.warm_start_reference_change * reference_ranges
        self._references = np.full(mpc.model.n_p, np.inf)
        self.solves: list[Solution] = []
        self._tried_at, self._tried = np.full(mpc.model.box.shape[1], np.inf), set[int]()

    def __call__(self, point: np.ndarray) -> np.ndarray:
        mpc = self._mpc
        self._plan_age += 1
        if self._step % self._every == 0:
            references = mpc.model.split(point)[1]
            same_references = (np.abs(references - self._references) <= self._allowed_change).all()
            guess = mpc.shifted(self.plan, self._plan_age) if same_references else None
            cold_starts = self._untried_guesses(point) if guess else []
            if self._first and not self._step:
                solution = self._first
            else:
                solution = mpc.solve(point, guess, cold_starts)
            self.solves.append(solution)
            if solution.solved:
                self.plan, self._plan_age, self._references = solution, 0, references
        self._step += 1
        if self.plan is None:
            return np.full(mpc.model.n_u, np.nan)
        return self.plan.policy[min(self._plan_age, mpc.model.horizon - 1)]

    def _untried_guesses(self, point: np.ndarray) -> list[int]:
        """Returns the cold guesses that are due, but for those that were tried just here."""
        if due := self._mpc.multistart(self._step // self._every):
            near = SIMULATION.multistart_distance * np.ptp(self._mpc.model.box, axis=0)
            if not (np.abs(point - self._tried_at) <= near).all():
                self._tried_at, self._tried = point.copy(), set()
            due = [guess for guess in due if guess not in self._tried]
            self._tried.update(due)
        return due
