"""The cost ratio, 1 + (J - J_mpc) / (J_mpc - J_floor).

J_floor is the cost of spending a whole run at the cheapest state and move that the MPC visited in
any run, priced with this run's references and parameters. For a tracking cost that is about zero,
which leaves J / J_mpc. It keeps the ratio free of every term that no move can change, and so of
the cost's sign.
"""

import numpy as np

from manifold_mpc.seeds import thin
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.runs import Trajectory


class CostScale:
    def __init__(
        self, evaluator: CostEvaluator, p: np.ndarray, mpc: Trajectory, cost: np.ndarray
    ) -> None:
        """From runs of the MPC that did not run away: their references, trajectories and costs.

        The costs are without soft limits' prices, of which a few would dwarf all other runs.
        """
        self._evaluator, self.steps = evaluator, mpc.u.shape[1]
        visited = np.concatenate([mpc.x[:, :-1], mpc.u], axis=2)
        pool = visited.reshape(-1, visited.shape[2])
        if evaluator.model.n_p:  # each set of references prices the pool anew, so it is kept small
            pool = np.vstack([visited[thin(len(p), 150), -1], pool[thin(len(pool), 50)]])
        self._pool = pool
        self.mean = max(np.mean(cost - self.floor(p, mpc)), 1e-9 * evaluator.scaling.cost)
        self.min_normalizer = 1e-3 * self.mean
        """The smallest divisor, so that a run that starts at the optimum cannot decide."""

    def lowest(self, p: np.ndarray, own: Trajectory | None = None) -> np.ndarray:
        """(runs, 2): the lowest stage and terminal cost, in the pool and along `own` runs."""
        distinct, which = np.unique(p, axis=0, return_inverse=True)
        found = self._cheapest(
            np.broadcast_to(self._pool, (len(distinct), *self._pool.shape)), distinct
        )
        if own is None:
            return found[which]
        visited = np.concatenate([own.x[:, :-1], own.u], axis=2)
        return np.fmin(found[which], self._cheapest(visited, p))

    def floor(self, p: np.ndarray, own: Trajectory | None = None) -> np.ndarray:
        return self.lowest(p, own) @ [self.steps, 1]

    def ratios(self, cost: np.ndarray, mpc_cost: np.ndarray, floor: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return 1 + (cost - mpc_cost) / np.maximum(mpc_cost - floor, self.min_normalizer)

    def _cheapest(self, visited: np.ndarray, p: np.ndarray) -> np.ndarray:
        evaluator, (count, size, width) = self._evaluator, visited.shape
        x, u = np.split(visited.reshape(count * size, width), [evaluator.model.n_x], axis=1)
        p, problem = np.repeat(p, size, axis=0), evaluator.model.problem
        previews = [each.preview for each in problem.signals.values()]
        if any(previews):  # they belong to the run, as its references do
            x, first = x.copy(), evaluator.model.n_own
            x[:, first : first + sum(previews)] = np.repeat(p, previews, axis=1)
        costs = np.hstack([evaluator.stage(x, u, p), evaluator.terminal(x, p)])
        return np.fmin.reduce(costs.reshape(count, size, 2), axis=1)


def without_credit_for_violations(
    cost: np.ndarray, mpc_cost: np.ndarray, broke: np.ndarray
) -> np.ndarray:
    """A run that breaks a limit gets no credit for costing less than the MPC's."""
    return np.where(broke, np.maximum(cost, mpc_cost), cost)
