"""Solving the MPC along trajectories, one shard at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from manifold_mpc.files import write_arrays
from manifold_mpc.mpc.model import Model
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.policies.bridging import bridge, remainder
from manifold_mpc.progress import progress
from manifold_mpc.seeds import generator

_TRUSTED = 4


@dataclass(frozen=True)
class Shard:
    """Starts `first` to `stop` of a group. A start depends on its own number alone."""

    seed: int
    group: str
    first: int
    stop: int
    steps: int
    grid: int | None = None

    def starts(self, model: Model) -> np.ndarray:
        numbers = range(self.first, self.stop)
        if self.group == "unseen" or model.reachable:  # independent draws score without bias
            return np.vstack([model.draw(generator(self.seed, self.group, i), 1) for i in numbers])
        low, high = model.box
        if self.grid:
            nodes = np.column_stack(np.unravel_index(numbers, (self.grid,) * len(low)))
            return low + (high - low) * nodes / (self.grid - 1)
        from scipy.stats import qmc  # slow to import

        # Each start is uniform, as a random one is, but together they leave smaller gaps.
        sequence = qmc.Sobol(len(low), rng=generator(self.seed, self.group))
        if self.first:
            sequence.fast_forward(self.first)
        # SciPy warns of a first batch whose size is no power of two.
        shares = np.vstack([sequence.random(1), sequence.random(len(numbers) - 1)])
        return low + (high - low) * shares


def trajectory(mpc: MPC, start: np.ndarray, steps: int) -> list[tuple[np.ndarray, Solution]]:
    """Follows the MPC's own prediction, with warm starts, up to a point that is infeasible.

    Where the solver fails, that is recorded, and a stand-in move carries the trajectory on: the
    states beyond may be reached from no other start.
    If any two guesses reach different optima, it is solved again with all guesses at every step,
    until the warm start has held against them for a few steps.
    """
    for thorough in (False, True):
        path: list[tuple[np.ndarray, Solution]] = []
        point, solution, plan, held = start, None, None, 0
        for step in range(steps):
            cold = range(mpc.starts) if thorough and held < _TRUSTED else mpc.rivals(step)
            solution = mpc.solve(point, mpc.shifted(solution), cold)
            held = 0 if solution.upset or not step else held + 1
            path.append((point, solution))
            if not solution.solved:
                final = solution.status == "infeasible" or solution.status.startswith("cut off")
                if final or step == steps - 1 or not (onward := bridge(mpc, point, plan)):
                    return path
                point, plan = onward
                continue
            if solution.contested and not thorough and steps > 1:
                break
            plan = remainder(solution.policy)
            point = mpc.model.join(
                solution.states[1], mpc.model.split(point)[1], solution.policy[0]
            )
        else:
            break
    return path


def trajectories(
    mpc: MPC, starts: np.ndarray, steps: int
) -> list[list[tuple[np.ndarray, Solution]]]:
    """All take their steps together for as long as that works, and the others one by one."""
    paths: list[list[tuple[np.ndarray, Solution]]] = [[] for _ in starts]
    going, points = paths, starts
    for _ in range(steps):
        found = zip(going, points, mpc.solve_at_once(points), strict=True)
        if not (solved := [(path, point, each) for path, point, each in found if each]):
            break
        for path, point, solution in solved:
            path.append((point, solution))
        going, p = (
            [row[0] for row in solved],
            mpc.model.split(np.array([row[1] for row in solved]))[1],
        )
        x, u = (
            np.array([row[2].states[1] for row in solved]),
            np.array([row[2].policy[0] for row in solved]),
        )
        points = mpc.model.join(x, p, u)
    return [
        path if len(path) == steps else trajectory(mpc, start, steps)
        for path, start in zip(paths, progress(list(starts), "trajectories"), strict=True)
    ]


def solve_shard(mpc: MPC, shard: Shard, path: Path) -> None:
    paths = trajectories(mpc, shard.starts(mpc.model), shard.steps)
    rows = [
        (index, step, point, found.policy, found.cost, found.status, found.iterations)
        for index, each in enumerate(paths, shard.first)
        for step, (point, found) in enumerate(each)
    ]
    names = ("trajectory", "step", "point", "policy", "cost", "status", "iterations")
    columns = map(np.array, zip(*rows, strict=True))
    write_arrays(path, {"group": shard.group}, dict(zip(names, columns, strict=True)))
