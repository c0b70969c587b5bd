"""A controller's noise-free runs from many starts, reduced to a few numbers each. No MPC runs."""

from copy import deepcopy
from dataclasses import dataclass, fields

import numpy as np

from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.validation.runs.test_set import LONGEST

_CELLS = 4_000_000  # of the arrays of one batch of runs


@dataclass(frozen=True)
class RolloutSummary:
    """One row a start."""

    cost: np.ndarray
    """Infinite if the run diverged."""
    horizon_cost: np.ndarray
    """The cost of the first N steps, terminal cost included: what the MPC minimizes."""
    violations: np.ndarray
    """(runs, rows), as shares of each limit's size."""
    motion: np.ndarray
    """At the end, of the states that matter, as a share of a range. NaN if the run has ended."""
    moving: np.ndarray
    """In any state at all."""
    final_state: np.ndarray
    """The loop's last state."""
    steps: np.ndarray


def monte_carlo(loop: NominalLoop, points: np.ndarray, steps: int) -> RolloutSummary:
    parts = [_stress(loop, points[rows], steps) for rows in _batches(loop, len(points), steps)]
    return RolloutSummary(
        *[np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(RolloutSummary)]
    )


def extend_rollouts(loop: NominalLoop, own: RolloutSummary, steps: int) -> RolloutSummary:
    """Runs that still move go on, up to LONGEST times as long, to tell slow from restless."""
    own, evaluator, model = deepcopy(own), loop.evaluator, loop.model
    converged = np.where(
        (own.motion < steady_state.SETTLED)[:, None], own.final_state[:, : model.n_x], np.nan
    )
    for _ in range(LONGEST - 1):
        going = np.flatnonzero(own.moving)
        for rows in (going[part] for part in _batches(loop, len(going), steps) if going.size):
            start = own.final_state[rows, : model.box.shape[1]]
            trajectory, own.final_state[rows] = loop.run(own.final_state[rows], steps)
            later = (
                evaluator(start, model.split(start)[1][:, None], trajectory).peak_violations
                / evaluator.sizes
            )
            own.violations[rows] = np.where(
                evaluator.at_end, later, np.maximum(own.violations[rows], later)
            )
            own.motion[rows] = (np.ptp(trajectory.x, axis=1) / evaluator.relevant_ranges).max(
                axis=1
            )
            own.moving[rows] = _moving(trajectory, evaluator)
            own.steps[rows] += steps
    # A run that seemed to have settled, and then left for somewhere else, has drifted.
    left = (np.abs(own.final_state[:, : model.n_x] - converged) / evaluator.relevant_ranges).max(
        axis=1
    )
    own.motion[:] = np.where(left > 10 * steady_state.SETTLED, left, own.motion)
    return own


def _batches(loop: NominalLoop, count: int, steps: int) -> list[np.ndarray]:
    width = 2 * loop.model.box.shape[1] + len(loop.evaluator.sizes)
    return np.array_split(np.arange(count), max(1, min(count, count * steps * width // _CELLS)))


def _moving(trajectory: Trajectory, evaluator: CostEvaluator) -> np.ndarray:
    """By a tenth of what counts as settled, so that a slow drift has the time to show."""
    return steady_state.motion(trajectory.x, evaluator.state_ranges) > steady_state.SETTLED / 10


def _stress(loop: NominalLoop, points: np.ndarray, steps: int) -> RolloutSummary:
    evaluator, p = loop.evaluator, loop.model.split(points)[1][:, None]
    trajectory, end = loop.run(loop.initialize(points), steps)
    account = evaluator(points, p, trajectory)
    return RolloutSummary(
        cost=np.where(np.isfinite(account.cost), account.cost, np.inf),
        horizon_cost=evaluator(points, p, trajectory.with_length(loop.model.horizon)).cost,
        violations=account.peak_violations / evaluator.sizes,
        motion=steady_state.motion(trajectory.x, evaluator.relevant_ranges),
        moving=_moving(trajectory, evaluator),
        final_state=end,
        steps=np.full(len(points), steps),
    )
