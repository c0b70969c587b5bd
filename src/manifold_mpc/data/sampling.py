"""Solving the MPC along trajectories, one shard at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from manifold_mpc.files import write_arrays
from manifold_mpc.mpc.model import Model
from manifold_mpc.mpc.solver import MPC, Solution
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
        if self.group == "unseen":  # independent draws, so that they score without bias
            return model.draw(generator(self.seed, self.group, index), 1)[0]
        low, high = model.box
        if self.grid:
            node = np.array(np.unravel_index(index, (self.grid,) * len(low)))
            return low + (high - low) * node / (self.grid - 1)
        from scipy.stats import qmc  # slow to import

        # Each start is uniform, as a random one is, but together they leave smaller gaps.
        sequence = qmc.Sobol(len(low), rng=generator(self.seed, self.group))
        if index:
            sequence.fast_forward(index)
        return low + (high - low) * sequence.random(1)[0]


def trajectory(mpc: MPC, start: np.ndarray, steps: int) -> list[tuple[np.ndarray, Solution]]:
    """Follows the MPC's own prediction, with warm starts, up to a solve that fails.

    If any two guesses reach different optima, it is solved again with all guesses at every step.
    """
    for thorough in (False, True):
        path: list[tuple[np.ndarray, Solution]] = []
        point, solution = start, None
        for step in range(steps):
            cold = range(mpc.starts) if thorough else mpc.rivals(step)
            solution = mpc.solve(point, mpc.shifted(solution), cold)
            path.append((point, solution))
            if not solution.solved:
                return path
            if solution.contested and not thorough and steps > 1:
                break
            point = mpc.model.join(
                solution.states[1], mpc.model.split(point)[1], solution.policy[0]
            )
        else:
            break
    return path


def solve_shard(mpc: MPC, shard: Shard, path: Path) -> None:
    rows = [
        (index, step, point, found.policy, found.cost, found.status, found.iterations)
        for index in progress(range(shard.first, shard.stop), "trajectories")
        for step, (point, found) in enumerate(
            trajectory(mpc, shard.start(mpc.model, index), shard.steps)
        )
    ]
    names = ("trajectory", "step", "point", "policy", "cost", "status", "iterations")
    columns = map(np.array, zip(*rows, strict=True))
    write_arrays(path, {"group": shard.group}, dict(zip(names, columns, strict=True)))
