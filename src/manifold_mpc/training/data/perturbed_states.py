"""Policies that the MPC's runs from random starts leave out: to their side, and at other rests.

The MPC's own runs keep to a thin set: an unstable plant comes to rest along its stable directions
only. They show nothing of the feedback that keeps it there, and a network that is fitted to them
alone lets it fall.
"""

from collections.abc import Sequence

import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.progress import progress
from manifold_mpc.simulation.mpc_rollouts import MPCRollout, MPCSimulator
from manifold_mpc.validation.runs.test_set import SolvedStates

_SIZES = (-2.7, -1.5)  # powers of ten of a state's range


def solve_perturbed(
    mpc: MPC, courses: Sequence[MPCRollout], count: int, rng: np.random.Generator
) -> SolvedStates:
    """Each solve starts from the optimum beside it, so it is quick and takes the same side."""
    known = [
        (point, solution)
        for course in courses
        for point, solution in zip(course.points, course.solves, strict=True)
        if solution.solved
    ]
    if not known:
        return SolvedStates(np.empty((0, mpc.model.box.shape[1])), [], 0)
    points, n_x = np.array([point for point, _ in known]), mpc.model.n_x
    state_ranges = np.maximum(2 * mpc.scaling.x_scale, np.ptp(points[:, :n_x], axis=0) / 4)
    # Most steps of a run are near its rest. They count less, but they do count.
    moved = np.abs(np.diff(points[:, :n_x], axis=0, prepend=np.inf) / state_ranges).max(axis=1)
    weights = np.where(moved > 1e-3, 1.0, 0.2)
    rows = rng.choice(len(known), count, p=weights / weights.sum())
    points = points[rows]
    sizes = 10 ** rng.uniform(*_SIZES, (count, 1))
    if mpc.model.reachable:  # mostly in directions that the plant can take
        points[:, :n_x] += 5 * sizes * (mpc.model.draw(rng, count) - points)[:, :n_x]
        sizes /= 8
    points[:, :n_x] += sizes * state_ranges * rng.standard_normal((count, n_x))
    pairs = list(zip(points, rows.tolist(), strict=True))
    solutions = [
        mpc.solve(point, known[row][1].guess) for point, row in progress(pairs, "policies")
    ]
    return SolvedStates(points, solutions, 0)


def more_steady_states(
    mpc_simulator: MPCSimulator,
    model: Model,
    courses: Sequence[MPCRollout],
    steps: int,
    rng: np.random.Generator,
) -> list[MPCRollout]:
    """Runs to the rests of further references, the more the more there are, out to their limits.

    Each starts from the nearest known rest, so it is short.
    """
    rests = np.array([course.points[-1] for course in courses if course.converged])
    if not (model.n_p and len(rests)):
        return []
    columns, found = slice(model.n_x, model.n_x + model.n_p), []
    low, high = model.box[:, columns]
    for share in rng.uniform(-0.1, 1.1, (len(courses) * min(model.n_p**2, 6), model.n_p)):
        p = low + (high - low) * np.clip(share, 0, 1)
        start = rests[np.abs((rests[:, columns] - p) / (high - low)).sum(axis=1).argmin()].copy()
        start[columns] = p
        found.append(mpc_simulator.run(start, steps))
    return found
