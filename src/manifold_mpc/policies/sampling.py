"""Solving the MPC along trajectories, one shard at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from manifold_mpc.files import write_arrays
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.policies.bridging import bridge, remainder
from manifold_mpc.progress import progress
from manifold_mpc.seeds import generator

_TRUSTED = 4
_COLUMNS = ("trajectory", "step", "point", "policy", "cost", "status", "iterations")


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
            cold = range(mpc.starts) if thorough and held < _TRUSTED else mpc.multistart(step)
            solution = mpc.solve(point, mpc.shifted(solution), cold)
            held = 0 if solution.first_guess_lost or not step else held + 1
            path.append((point, solution))
            if not solution.solved:
                final = solution.status == "infeasible" or solution.status.startswith("cut off")
                if final or step == steps - 1 or not (onward := bridge(mpc, point, plan)):
                    return path
                point, plan = onward
                continue
            if solution.has_worse_optimum and not thorough and steps > 1:
                break
            plan = remainder(solution.policy)
            point = mpc.model.join(
                solution.states[1], mpc.model.split(point)[1], solution.policy[0]
            )
        else:
            break
    return path


def trajectories(mpc: MPC, starts: np.ndarray, steps: int) -> dict[str, np.ndarray]:
    """The columns of their rows. Those that can take their steps together, the others alone."""
    whole, parts = _in_step(mpc, starts, steps)
    rows = [
        (index, step, point, found.policy, found.cost, found.status, found.iterations)
        for index in progress(np.setdiff1d(np.arange(len(starts)), whole).tolist(), "trajectories")
        for step, (point, found) in enumerate(trajectory(mpc, starts[index], steps))
    ]
    parts += [[*map(np.array, zip(*rows, strict=True))]] if rows else []
    columns = [np.concatenate(each) for each in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return {name: column[order] for name, column in zip(_COLUMNS, columns, strict=True)}


def _in_step(mpc: MPC, starts: np.ndarray, steps: int) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """The starts from which every step is solved at once, and their columns for each step."""
    model, going, points, parts = mpc.model, np.arange(len(starts)), starts, []
    for step in range(steps):
        if not (found := mpc.optima(points)):
            return going[:0], []
        at, status = np.full(len(going), step), np.full(len(going), "solved")
        parts.append([going, at, points, found.policies, found.costs, status, found.iterations])
        points = model.join(found.states[:, 1], model.split(points)[1], found.policies[:, 0])
        going, points = going[solved := np.isfinite(found.costs)], points[solved]
    kept = [np.isin(part[0], going) for part in parts]
    return going, [[each[rows] for each in part] for part, rows in zip(parts, kept, strict=True)]


def solve_shard(mpc: MPC, shard: Shard, path: Path) -> None:
    columns = trajectories(mpc, shard.starts(mpc.model), shard.steps)
    columns["trajectory"] += shard.first
    write_arrays(path, {"group": shard.group}, columns)
