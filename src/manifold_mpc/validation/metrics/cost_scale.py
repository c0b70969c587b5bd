"""The cost ratio, 1 + (J - J_mpc) / (J_mpc - J_floor).

J_floor is the cost of spending a whole run at the cheapest state and control input that the MPC
visited in any run, with this run's references and parameters. For a tracking cost that is about
zero, which leaves J / J_mpc. It keeps the ratio free of every term that no control input can
change, and so of the cost's sign.
"""

import numpy as np

from manifold_mpc.config.language.tunable import shares_of
from manifold_mpc.seeds import thin
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, MONTE_CARLO


class CostScale:
    """Turns costs into cost ratios, by knowing each run's cost floor."""

    def __init__(
        self, evaluator: CostEvaluator, p: np.ndarray, mpc: Trajectory, cost: np.ndarray
    ) -> None:
        """Takes the references, trajectories and costs of runs of the MPC that did not diverge.

        The costs are without slack penalties, of which a few would dwarf all other runs.
        """
        self._evaluator, self.steps = evaluator, mpc.u.shape[1]
        visited = np.concatenate([mpc.x[:, :-1], mpc.u], axis=2)
        pool = visited.reshape(-1, visited.shape[2])
        if evaluator.model.n_p:  # it is evaluated anew for each set of references, so keep it small
            final = visited[thin(len(p), MONTE_CARLO.floor_final_states), -1]
            pool = np.vstack([final, pool[thin(len(pool), MONTE_CARLO.floor_other_states)]])
        self._pool = pool
        least_mean = ACCEPTANCE.min_cost * evaluator.scaling.cost
        above_floor = cost - self.floor(p, mpc)
        self.mean = max(np.mean(above_floor), least_mean)
        self.min_normalizer = ACCEPTANCE.min_cost_share * self.mean
        """The smallest denominator, so that a run that starts at the optimum cannot decide."""
        self._log_trend = np.zeros(self._tuning(p).shape[1])
        if evaluator.model.problem.tunable and (costly := above_floor > least_mean).any():
            relative = np.log(above_floor[costly] / self.mean)
            self._log_trend = np.linalg.lstsq(self._tuning(p[costly]), relative)[0]

    def lowest(self, p: np.ndarray, own: Trajectory | None = None) -> np.ndarray:
        """Returns (runs, 2): the lowest stage and terminal cost, at the MPC's states and `own`."""
        distinct, which = np.unique(p, axis=0, return_inverse=True)
        found = self._cheapest(
            np.broadcast_to(self._pool, (len(distinct), *self._pool.shape)), distinct
        )
        if own is None:
            return found[which]
        visited = np.concatenate([own.x[:, :-1], own.u], axis=2)
        return np.fmin(found[which], self._cheapest(visited, p))

    def floor(self, p: np.ndarray, own: Trajectory | None = None) -> np.ndarray:
        """Returns J_floor for each set of references `p`."""
        return self.lowest(p, own) @ [self.steps, 1]

    def ratios(
        self, cost: np.ndarray, mpc_cost: np.ndarray, floor: np.ndarray, p: np.ndarray | None = None
    ) -> np.ndarray:
        """Returns the cost ratio of each run.

        Tunable weights can make every run cheap, which is no reason to excuse it. So, given the
        runs' `p`, the smallest denominator shrinks with the usual cost at their tuning.
        """
        least = self.min_normalizer
        if p is not None:
            least = least * np.exp(np.minimum(self._tuning(p) @ self._log_trend, 0))
        with np.errstate(all="ignore"):
            return 1 + (cost - mpc_cost) / np.maximum(mpc_cost - floor, least)

    def _tuning(self, p: np.ndarray) -> np.ndarray:
        """Returns a one and each tunable constant's share of its range, to fit the usual cost."""
        model = self._evaluator.model
        ranges = zip(model.problem.tunable.values(), model.tunable_columns, strict=True)
        return np.column_stack([np.ones(len(p)), *[shares_of(r, p[:, i]) for r, i in ranges]])

    def _cheapest(self, visited: np.ndarray, p: np.ndarray) -> np.ndarray:
        evaluator = self._evaluator
        count, size, width = visited.shape
        x, u = np.split(visited.reshape(count * size, width), [evaluator.model.n_x], axis=1)
        p = np.repeat(p, size, axis=0)
        previews = [each.preview for each in evaluator.model.problem.signals.values()]
        if any(previews):  # they belong to the run, as its references do
            x, first = x.copy(), evaluator.model.n_own
            x[:, first : first + sum(previews)] = np.repeat(p, previews, axis=1)
        costs = np.hstack([evaluator.stage(x, u, p), evaluator.terminal(x, p)])
        return np.fmin.reduce(costs.reshape(count, size, 2), axis=1)


def without_credit_for_violations(
    cost: np.ndarray, mpc_cost: np.ndarray, violates: np.ndarray
) -> np.ndarray:
    """Raises the cost of each run that violates a constraint to at least the MPC's."""
    return np.where(violates, np.maximum(cost, mpc_cost), cost)
