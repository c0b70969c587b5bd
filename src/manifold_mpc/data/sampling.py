"""Solving the MPC along trajectories, one shard at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from manifold_mpc.files import write_arrays
from manifold_mpc.mpc.model import Model
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.progress import progress
from manifold_mpc.seeds import generator


@dataclass(frozen=True)
class Shard:
    """Starts `first` to `stop` of a group. A start depends on its own number alone."""

    seed: int
    group: str
    first: int
    stop: int
    steps: int
    grid: int | None = None

    def start(self, model: Model, index: int) -> np.ndarray:
        if self.grid is None:
            return model.draw(generator(self.seed, self.group, index), 1)[0]
        low, high = model.box
        node = np.array(np.unravel_index(index, (self.grid,) * len(low)))
        return low + (high - low) * node / (self.grid - 1)


def solve_shard(mpc: MPC, shard: Shard, path: Path) -> None:
    """A trajectory follows the MPC's own prediction, and ends at a solve that fails."""
    model, rows = mpc.model, []
    for index in progress(range(shard.first, shard.stop), "trajectories"):
        point, solution = shard.start(model, index), None
        for step in range(shard.steps):
            solution = mpc.solve(point, mpc.shifted(solution))
            result = solution.policy, solution.cost, solution.status, solution.iterations
            rows.append((index, step, point, *result))
            if not solution.solved:
                break
            point = model.join(solution.states[1], model.split(point)[1], solution.policy[0])
    names = ("trajectory", "step", "point", "policy", "cost", "status", "iterations")
    columns = map(np.array, zip(*rows, strict=True))
    write_arrays(path, {"group": shard.group}, dict(zip(names, columns, strict=True)))
