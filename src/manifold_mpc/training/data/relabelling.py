"""Finding and repairing policies that are local optima, or that pick either of two equal sides.

A network that is fitted to such policies is fitted to noise. They are sought where it fits worst,
and solved again from other guesses: what the network itself would do, what the neighbours do, and
further cold ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.progress import progress
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.demonstrations import Demonstrations

_TRIAL, _WORTHWHILE = 30, 0.2  # the repair goes on while this share of the last so many improved
_TIE = 2e-3  # of the cost above the cheapest policy's: within this, two sides are equally good
_OTHER_SIDE = 0.05  # of an input's half-range


@dataclass(frozen=True)
class Repair:
    revised: dict[int, Solution]
    rechecked: int
    solves: int


def repair(
    mpc: MPC,
    loop: NominalLoop,
    demonstrations: Demonstrations,
    predicted: np.ndarray,
    rows: np.ndarray,
    budget: int,
    rng: np.random.Generator,
) -> Repair:
    """Among `rows`, within `budget` solves. `predicted` holds the network's first moves."""
    model, scale = mpc.model, mpc.scaling.u_scale
    misfit = (np.abs(predicted - demonstrations.policy[:, 0]) / scale).max(axis=1)
    rows = rows[np.isfinite(demonstrations.cost[rows]) & (misfit[rows] > _OTHER_SIDE)]
    if mpc.starts == 1 or demonstrations.policy.shape[1] != model.horizon or not rows.size:
        return Repair({}, 0, 0)
    # At random, by the size of the misfit, so that later rounds do not ask the same rows again.
    rows = rows[np.argsort(rng.exponential(size=len(rows)) / misfit[rows])][: budget // 3]
    scaled = demonstrations.points / np.ptp(model.box, axis=0)
    neighbours = KDTree(scaled).query(scaled[rows], [*range(2, min(8, len(scaled)))])[1]
    plans = loop.run(loop.initialize(demonstrations.points[rows]), model.horizon)[0].u
    floor = np.nanmin(demonstrations.cost)
    revised: dict[int, Solution] = {}
    improved: list[bool] = []
    for k, row in enumerate(progress(rows.tolist(), "policies solved again")):
        point, old, near = demonstrations.points[row], demonstrations.policy[row], neighbours[k]
        unlike = near[
            np.abs((demonstrations.policy[near, 0] - old[0]) / scale).max(axis=1).argmax()
        ]
        own = mpc.solve(point, mpc.from_policy(point, np.nan_to_num(plans[k]), warm=False))
        other = mpc.from_policy(point, demonstrations.policy[unlike], warm=False)
        best = min(own, mpc.solve(point, other, [3 + int(rng.integers(1000))]), key=_cost)
        tie = _TIE * (demonstrations.cost[row] - floor) + 1e-6 * mpc.scaling.cost
        if (
            _cost(own) <= min(_cost(best), demonstrations.cost[row]) + tie
        ):  # the network's side wins ties
            best = own
        elif not _cost(best) < demonstrations.cost[row] - tie:
            best = Solution("kept", old, best.states)
        improved.append(bool((np.abs(best.policy[0] - old[0]) > _OTHER_SIDE / 2 * scale).any()))
        if best.solved and (improved[-1] or best.cost < demonstrations.cost[row] - tie):
            revised[row] = best
        if len(improved) >= _TRIAL and np.mean(improved[-2 * _TRIAL :]) < _WORTHWHILE:
            break
    return Repair(revised, len(improved), 3 * len(improved))


def _cost(solution: Solution) -> float:
    return solution.cost if solution.solved else np.inf
