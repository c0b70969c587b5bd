"""Policies at states that the MPC's own runs never visit.

Optimal trajectories keep to a thin set: an unstable plant converges along its stable directions
only. They never show how to recover from an error, so a network that imitates only them is
unstable.
"""

from collections.abc import Sequence

import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.progress import progress
from manifold_mpc.simulation.mpc_rollouts import MPCRollout, MPCSimulator
from manifold_mpc.training.data.tuning import DEMONSTRATIONS
from manifold_mpc.validation.runs.test_set import SolvedStates


def solve_perturbed(
    mpc: MPC, rollouts: Sequence[MPCRollout], count: int, rng: np.random.Generator
) -> SolvedStates:
    """Solves the MPC at so many random perturbations of the states of these rollouts.

    Each solve is warm-started from the optimum beside it, so it is quick and finds the same branch.
    """
    model, tuning, n_x = mpc.model, DEMONSTRATIONS, mpc.model.n_x
    known = [
        (point, solution)
        for rollout in rollouts
        for point, solution in zip(rollout.points, rollout.solves, strict=True)
        if solution.solved
    ]
    if not known:
        return SolvedStates(np.empty((0, model.box.shape[1])), [], 0)
    points = np.array([point for point, _ in known])
    travel = np.ptp(points[:, :n_x], axis=0)
    ranges = np.maximum(2 * mpc.scaling.x_scale, tuning.min_range_of_travel * travel)
    distance = np.abs(np.diff(points[:, :n_x], axis=0, prepend=np.inf) / ranges).max(axis=1)
    weights = np.where(distance > tuning.settled_distance, 1.0, tuning.settled_weight)
    rows = rng.choice(len(known), count, p=weights / weights.sum())
    points = points[rows]
    sizes = 10 ** rng.uniform(*tuning.perturbation_exponents, (count, 1))
    if model.reachable:
        directions = (model.draw(rng, count) - points)[:, :n_x]
        points[:, :n_x] += tuning.reachable_stretch * sizes * directions
        sizes /= tuning.unreachable_shrink
    points[:, :n_x] += sizes * ranges * rng.standard_normal((count, n_x))
    pairs = list(zip(points, rows.tolist(), strict=True))
    solutions = [
        mpc.solve(point, known[row][1].guess) for point, row in progress(pairs, "policies")
    ]
    return SolvedStates(points, solutions, 0)


def more_steady_states(
    simulator: MPCSimulator,
    model: Model,
    rollouts: Sequence[MPCRollout],
    steps: int,
    rng: np.random.Generator,
) -> list[MPCRollout]:
    """Runs the MPC to the steady states of further references and parameters.

    Each run begins at the nearest known steady state, so it is short.
    """
    known = np.array([rollout.points[-1] for rollout in rollouts if rollout.is_past_transient])
    if not (model.n_p and len(known)):
        return []
    columns = slice(model.n_x, model.n_x + model.n_p)
    low, high = model.box[:, columns]
    count = len(rollouts) * min(model.n_p**2, DEMONSTRATIONS.max_steady_states_per_run)
    overshoot = DEMONSTRATIONS.reference_overshoot
    found = []
    for share in rng.uniform(-overshoot, 1 + overshoot, (count, model.n_p)):
        p = low + (high - low) * np.clip(share, 0, 1)
        distances = np.abs((known[:, columns] - p) / (high - low)).sum(axis=1)
        initial_state = known[distances.argmin()].copy()
        initial_state[columns] = p
        found.append(simulator.run(initial_state, steps))
    return found
