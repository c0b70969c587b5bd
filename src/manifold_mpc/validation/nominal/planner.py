"""Solving the MPC at the points that a search tries, within a budget."""

import numpy as np

from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.nominal.tuning import OPTIMIZATION
from manifold_mpc.validation.runs.test_set import plans_of, solve_each


def solves_in_batches(mpc: MPC) -> bool:
    """Tells whether the MPC's solver takes many points at once, and so is several times as fast."""
    return mpc.optima(mpc.model.box.mean(axis=0)[None]) is not None


class Planner:
    """Solves the MPC, and counts the solves. A solver that takes batches gets more of them."""

    def __init__(self, mpc: MPC, budget: float) -> None:
        self._mpc = mpc
        factor = OPTIMIZATION.batch_solver_factor if solves_in_batches(mpc) else 1
        self._budget = max(1, int(factor * budget))
        self.solves_left = self._budget

    @property
    def spent(self) -> float:
        """The share of the budget that is used. It may be above one."""
        return 1 - self.solves_left / self._budget

    def solve(self, points: np.ndarray) -> list[Solution]:
        """Returns the solution at each point."""
        self.solves_left -= len(points)
        return solve_each(self._mpc, points)

    def plans(self, points: np.ndarray) -> tuple[np.ndarray, Trajectory]:
        """Returns the rows at which the MPC could be solved, and its optimal plans there."""
        solutions = self.solve(points)
        rows = np.flatnonzero([each.solved for each in solutions])
        return rows, plans_of(self._mpc.model, [solutions[row] for row in rows])
