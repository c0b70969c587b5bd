"""A controller's nominal runs from many initial states, reduced to a few numbers each."""

from copy import deepcopy
from dataclasses import dataclass, fields

import numpy as np

from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, MONTE_CARLO


@dataclass(frozen=True)
class RolloutSummary:
    """The results of a controller's runs, with one row for each initial state."""

    cost: np.ndarray
    """Infinite if the run diverged."""
    horizon_cost: np.ndarray
    """The cost of the first N steps, terminal cost included: what the MPC minimizes."""
    violations: np.ndarray
    """(runs, constraints): the largest, as shares of each constraint's size."""
    motion: np.ndarray
    """How far a relevant state moves at the end, as a share of its range. NaN if given up."""
    moving: np.ndarray
    """Whether any state, relevant or not, still moves at the end."""
    final_state: np.ndarray
    """The loop's last state."""
    steps: np.ndarray


def monte_carlo(loop: NominalLoop, points: np.ndarray, steps: int) -> RolloutSummary:
    """Simulates the closed loop for `steps` steps from each point."""
    parts = [
        _simulate_batch(loop, points[rows], steps) for rows in _batches(loop, len(points), steps)
    ]
    return RolloutSummary(
        *[np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(RolloutSummary)]
    )


def extend_rollouts(loop: NominalLoop, own: RolloutSummary, steps: int) -> RolloutSummary:
    """Continues the runs that still move, to tell slow convergence from a cycle or a drift."""
    own, n_x = deepcopy(own), loop.model.n_x
    settled = own.motion < steady_state.SETTLED
    settled_at = np.where(settled[:, None], own.final_state[:, :n_x], np.nan)
    for _ in range(ACCEPTANCE.max_length_factor - 1):
        moving = np.flatnonzero(own.moving)
        if not moving.size:
            break
        for part in _batches(loop, len(moving), steps):
            _continue_runs(loop, own, moving[part], steps)
    # A run that seemed to have settled, and then left for somewhere else, has drifted.
    drift = np.abs(own.final_state[:, :n_x] - settled_at) / loop.evaluator.relevant_ranges
    drift = drift.max(axis=1)
    own.motion[:] = np.where(drift > ACCEPTANCE.drift, drift, own.motion)
    return own


def _continue_runs(loop: NominalLoop, own: RolloutSummary, rows: np.ndarray, steps: int) -> None:
    """Simulates further steps of these runs, and updates their rows. The cost stays as it is."""
    evaluator, model = loop.evaluator, loop.model
    points = own.final_state[rows, : model.box.shape[1]]
    trajectory, own.final_state[rows] = loop.run(own.final_state[rows], steps)
    cost = evaluator(points, model.split(points)[1][:, None], trajectory)
    later = cost.peak_violations / evaluator.sizes
    largest = np.maximum(own.violations[rows], later)
    own.violations[rows] = np.where(evaluator.at_end, later, largest)
    own.motion[rows] = (np.ptp(trajectory.x, axis=1) / evaluator.relevant_ranges).max(axis=1)
    own.moving[rows] = _moving(trajectory, evaluator)
    own.steps[rows] += steps


def _batches(loop: NominalLoop, count: int, steps: int) -> list[np.ndarray]:
    width = 2 * loop.model.box.shape[1] + len(loop.evaluator.sizes)
    batches = count * steps * width // MONTE_CARLO.batch_cells
    return np.array_split(np.arange(count), max(1, min(count, batches)))


def _moving(trajectory: Trajectory, evaluator: CostEvaluator) -> np.ndarray:
    return steady_state.motion(trajectory.x, evaluator.state_ranges) > MONTE_CARLO.still_moving


def _simulate_batch(loop: NominalLoop, points: np.ndarray, steps: int) -> RolloutSummary:
    evaluator, p = loop.evaluator, loop.model.split(points)[1][:, None]
    trajectory, final_state = loop.run(loop.initialize(points), steps)
    cost = evaluator(points, p, trajectory)
    return RolloutSummary(
        cost=np.where(np.isfinite(cost.cost), cost.cost, np.inf),
        horizon_cost=evaluator(points, p, trajectory.with_length(loop.model.horizon)).cost,
        violations=cost.peak_violations / evaluator.sizes,
        motion=steady_state.motion(trajectory.x, evaluator.relevant_ranges),
        moving=_moving(trajectory, evaluator),
        final_state=final_state,
        steps=np.full(len(points), steps),
    )
