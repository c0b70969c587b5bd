"""Solving again those demonstrations that are local optima, or either of two equal optima.

A network that imitates such policies imitates noise. They are sought where it fits worst, and
solved from three other guesses: the network's own inputs, a neighbour's policy, and a cold guess.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from manifold_mpc.mpc.ocp.solution import Solution
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.progress import progress
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.tuning import RELABELLING

_SOLVES_PER_ROW = 3


@dataclass(frozen=True)
class Relabelling:
    """The better solutions that were found, by the row of the demonstration that they replace."""

    solutions: dict[int, Solution] = field(default_factory=dict)
    tried: int = 0

    @property
    def solves(self) -> int:
        return _SOLVES_PER_ROW * self.tried


def relabel(
    mpc: MPC,
    loop: NominalLoop,
    demonstrations: Demonstrations,
    predicted: np.ndarray,
    rows: np.ndarray,
    budget: int,
    rng: np.random.Generator,
) -> Relabelling:
    """Relabels some of `rows` within `budget` solves. `predicted` is the network's input."""
    model, scale, tuning = mpc.model, mpc.scaling.u_scale, RELABELLING
    policies, costs = demonstrations.policy, demonstrations.cost
    misfit = (np.abs(predicted - policies[:, 0]) / scale).max(axis=1)
    rows = rows[np.isfinite(costs[rows]) & (misfit[rows] > tuning.other_branch)]
    if mpc.starts == 1 or policies.shape[1] != model.horizon or not rows.size:
        return Relabelling()
    # The order is random, weighted by the misfit, so that later rounds try other rows.
    order = np.argsort(rng.exponential(size=len(rows)) / misfit[rows])
    rows = rows[order][: budget // _SOLVES_PER_ROW]
    scaled = demonstrations.points / np.ptp(model.box, axis=0)
    ranks = [*range(2, min(tuning.neighbours + 2, len(scaled)))]
    _, neighbours = KDTree(scaled).query(scaled[rows], ranks)
    own_runs, _ = loop.run(loop.initialize(demonstrations.points[rows]), model.horizon)
    lowest_cost = demonstrations.lowest_cost
    solutions: dict[int, Solution] = {}
    changed: list[bool] = []
    for k, row in enumerate(progress(rows.tolist(), "policies solved again")):
        point, old = demonstrations.points[row], policies[row]
        differences = np.abs((policies[neighbours[k], 0] - old[0]) / scale).max(axis=1)
        neighbours_policy = policies[neighbours[k][differences.argmax()]]
        own = mpc.solve(point, mpc.from_policy(point, np.nan_to_num(own_runs.u[k]), warm=False))
        other = mpc.solve(
            point,
            mpc.from_policy(point, neighbours_policy, warm=False),
            [3 + int(rng.integers(1000))],
        )
        tie = tuning.tie * (costs[row] - lowest_cost) + 1e-6 * mpc.scaling.cost
        best = _preferred(own, other, costs[row], tie)
        if best is None:
            changed.append(False)
        else:
            difference = np.abs(best.policy[0] - old[0]) / scale
            changed.append(bool(difference.max() > tuning.other_branch / 2))
            if changed[-1] or best.cost < costs[row] - tie:
                solutions[row] = best
        success_rate = np.mean(changed[-2 * tuning.min_tries :])
        if len(changed) >= tuning.min_tries and success_rate < tuning.min_success_rate:
            break
    return Relabelling(solutions, len(changed))


def _preferred(own: Solution, other: Solution, old_cost: float, tie: float) -> Solution | None:
    """Returns the cheapest solution, or None for the old one. The network's branch wins ties."""
    own_cost, other_cost = (each.cost if each.solved else np.inf for each in (own, other))
    if own_cost <= min(other_cost, old_cost) + tie:
        return own
    return other if other_cost < old_cost - tie else None
