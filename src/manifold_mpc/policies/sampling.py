"""Solving the MPC along trajectories, one shard at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from manifold_mpc.files import write_arrays
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.policies.fallback import fallback_step, shift_policy
from manifold_mpc.progress import progress
from manifold_mpc.seeds import generator

_TRUSTED_AFTER = 4  # steps in which no cold guess has beaten the warm start
_COLUMNS = ("trajectory", "step", "point", "policy", "cost", "status", "iterations")


@dataclass(frozen=True)
class Shard:
    """The trajectories `first` to `stop` of a group, each of `steps` steps."""

    seed: int
    group: str
    first: int
    stop: int
    steps: int
    grid: int | None = None

    def initial_states(self, model: Model) -> np.ndarray:
        """Returns their initial states. Each depends on the seed and its own number alone."""
        numbers = range(self.first, self.stop)
        if self.group == "unseen" or model.reachable:  # independent draws score without bias
            return np.vstack([model.draw(generator(self.seed, self.group, i), 1) for i in numbers])
        low, high = model.box
        if self.grid:
            nodes = np.column_stack(np.unravel_index(numbers, (self.grid,) * len(low)))
            points = model.with_tunable_scales(low + (high - low) * nodes / (self.grid - 1), ends=0)
            return model.with_allowed_inputs(points, evenly=True)
        from scipy.stats import qmc  # slow to import

        # Each state is uniform, as a random one is, but together they leave smaller gaps.
        sequence = qmc.Sobol(len(low), rng=generator(self.seed, self.group))
        if self.first:
            sequence.fast_forward(self.first)
        # SciPy warns of a first batch whose size is no power of two.
        shares = np.vstack([sequence.random(1), sequence.random(len(numbers) - 1)])
        points = model.with_tunable_scales(low + (high - low) * shares)
        return model.with_allowed_inputs(points, evenly=True)


def trajectory(
    mpc: MPC, initial_state: np.ndarray, steps: int
) -> list[tuple[np.ndarray, Solution]]:
    """Follows the MPC's own prediction, with warm starts, up to a point that is infeasible.

    Where the solver fails, that is recorded, and a fallback input carries the trajectory on: the
    states beyond may be reached from no other initial state.

    If any two guesses reach different optima, it is solved again with all guesses at every step,
    until the warm start has beaten them for a few steps.
    """
    for thorough in (False, True):
        path: list[tuple[np.ndarray, Solution]] = []
        point = initial_state
        solution = plan = None
        warm_wins = 0
        for step in range(steps):
            cold = (
                range(mpc.starts)
                if thorough and warm_wins < _TRUSTED_AFTER
                else mpc.multistart(step)
            )
            solution = mpc.solve(point, mpc.shifted(solution), cold)
            warm_wins = 0 if solution.first_guess_lost or not step else warm_wins + 1
            path.append((point, solution))
            if not solution.solved:
                final = solution.status == "infeasible" or solution.status.startswith("cut off")
                if final or step == steps - 1 or not (fallback := fallback_step(mpc, point, plan)):
                    return path
                point, plan = fallback
                continue
            if solution.has_worse_optimum and not thorough and steps > 1:
                break
            plan = shift_policy(solution.policy)
            point = mpc.model.join(
                solution.states[1], mpc.model.split(point)[1], solution.policy[0]
            )
        else:
            break
    return path


def trajectories(mpc: MPC, initial_states: np.ndarray, steps: int) -> dict[str, np.ndarray]:
    """Solves a trajectory from each initial state, and returns the columns of their rows."""
    batched, parts = _batched(mpc, initial_states, steps)
    rows = [
        (index, step, point, found.policy, found.cost, found.status, found.iterations)
        for index in progress(
            np.setdiff1d(np.arange(len(initial_states)), batched).tolist(), "trajectories"
        )
        for step, (point, found) in enumerate(trajectory(mpc, initial_states[index], steps))
    ]
    parts += [[*map(np.array, zip(*rows, strict=True))]] if rows else []
    columns = [np.concatenate(each) for each in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return {name: column[order] for name, column in zip(_COLUMNS, columns, strict=True)}


def _batched(
    mpc: MPC, initial_states: np.ndarray, steps: int
) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """Returns the trajectories that batches can solve to the end, and each step's columns."""
    model = mpc.model
    active = np.arange(len(initial_states))
    points = initial_states
    parts = []
    for step in range(steps):
        if not (found := mpc.optima(points)):
            return active[:0], []
        at = np.full(len(active), step)
        status = np.full(len(active), "solved")
        parts.append([active, at, points, found.policies, found.costs, status, found.iterations])
        points = model.join(found.states[:, 1], model.split(points)[1], found.policies[:, 0])
        solved = np.isfinite(found.costs)
        active, points = active[solved], points[solved]
    kept = [np.isin(part[0], active) for part in parts]
    return active, [[each[rows] for each in part] for part, rows in zip(parts, kept, strict=True)]


def solve_shard(mpc: MPC, shard: Shard, path: Path) -> None:
    """Solves a shard's trajectories and writes their rows to a file."""
    columns = trajectories(mpc, shard.initial_states(mpc.model), shard.steps)
    columns["trajectory"] += shard.first
    write_arrays(path, {"group": shard.group}, columns)
