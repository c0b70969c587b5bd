"""A controller's nominal runs from many initial states, reduced to a few numbers each."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.long_runs.tuning import DRIFT
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.runs import RunStatistics
from manifold_mpc.simulation.tuning import CONVERGENCE
from manifold_mpc.simulation.work import WORK
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, MONTE_CARLO
from manifold_mpc.validation.runs.test_set import TestSet


@dataclass(frozen=True)
class RolloutSummary:
    """The results of a controller's runs, with one row for each initial state."""

    cost: np.ndarray
    """Infinite if the run diverged."""
    horizon_cost: np.ndarray
    """The cost of the first N steps, terminal cost included: what the MPC minimizes."""
    average_cost: np.ndarray
    """The average stage cost at the very end, if the MPC's runs end on orbits."""
    excess: np.ndarray
    """(runs, constraints): the peak of each constraint function, as a share of its size."""
    motion: np.ndarray
    """How far a relevant state moves at the end, as a share of its range. NaN if given up."""
    moving: np.ndarray
    """Whether any state, relevant or not, still moves at the end."""
    final_state: np.ndarray
    """The loop's last state."""
    steps: np.ndarray

    @property
    def violations(self) -> np.ndarray:
        """(runs, constraints): the largest, as shares of each constraint's size."""
        return np.maximum(self.excess, 0)


def worth_compiling(test_set: TestSet, steps: int) -> bool:
    """Tells whether to simulate the controller's C. A test set that can give a pass always does."""
    draws = test_set.drawn
    return draws >= ACCEPTANCE.min_draws or draws * steps >= WORK.min_compiled_steps


def monte_carlo(loop: NominalLoop, points: np.ndarray, steps: int) -> RolloutSummary:
    """Simulates the closed loop for `steps` steps from each point."""
    evaluator, found = loop.evaluator, loop.statistics(loop.initialize(points), steps)
    return RolloutSummary(
        cost=np.where(np.isfinite(found.cost), found.cost, np.inf),
        horizon_cost=found.horizon_cost,
        excess=found.peak_excess / evaluator.sizes,
        average_cost=found.average_cost,
        motion=_motion(loop, found, found.tail_motion, steps),
        moving=_moving(found, evaluator),
        final_state=found.final_state,
        steps=np.full(len(points), steps),
    )


def extend_rollouts(loop: NominalLoop, own: RolloutSummary, steps: int) -> RolloutSummary:
    """Continues the runs that still move, to tell slow convergence from a cycle or a drift.

    A batch is not continued. Along a slow mode, some runs go on for much longer.
    """
    if loop.model.problem.duration:
        return own
    own, n_x = deepcopy(own), loop.model.n_x
    settled = own.motion < steady_state.SETTLED
    settled_at = np.where(settled[:, None], own.final_state[:, :n_x], np.nan)
    for _ in range(ACCEPTANCE.max_length_factor - 1):
        moving = np.flatnonzero(own.moving)
        if not moving.size:
            break
        _continue_runs(loop, own, moving, steps)
    if loop.evaluator.drifts:
        return _follow_drift(loop, own, steps)
    # A run that seemed to have settled, and then left for somewhere else, has drifted.
    drift = np.abs(own.final_state[:, :n_x] - settled_at) / loop.evaluator.relevant_ranges
    drift = drift.max(axis=1)
    own.motion[:] = np.where(drift > ACCEPTANCE.drift, drift, own.motion)
    return own


def _continue_runs(loop: NominalLoop, own: RolloutSummary, rows: np.ndarray, steps: int) -> None:
    """Simulates further steps of these runs, and updates their rows. The cost stays as it is."""
    evaluator, found = loop.evaluator, loop.statistics(own.final_state[rows], steps)
    later = found.peak_excess / evaluator.sizes
    own.excess[rows] = np.where(evaluator.at_end, later, np.maximum(own.excess[rows], later))
    own.average_cost[rows] = found.average_cost
    own.motion[rows] = _motion(loop, found, found.motion, steps)
    own.moving[rows] = _moving(found, evaluator)
    own.final_state[rows] = found.final_state
    own.steps[rows] += steps


def _follow_drift(loop: NominalLoop, own: RolloutSummary, steps: int) -> RolloutSummary:
    """Continues the runs that have gone furthest, and some others, to see where they drift to."""
    moving = np.flatnonzero(own.moving)
    if not moving.size:
        return own
    ends = np.hstack([own.final_state[moving, : loop.model.n_x], own.excess[moving]])
    extremes = np.column_stack([ends.argmin(axis=0), ends.argmax(axis=0)]).ravel()
    chosen = list(dict.fromkeys([*extremes.tolist(), *range(len(moving))]))
    rows = moving[chosen[: DRIFT.controller_runs]]
    further = (DRIFT.length_factor - ACCEPTANCE.max_length_factor) * steps
    found = loop.statistics(own.final_state[rows], further)
    later = found.peak_excess / loop.evaluator.sizes
    own.excess[rows] = np.fmax(own.excess[rows], np.where(loop.evaluator.at_end, -np.inf, later))
    own.motion[rows] = _motion(loop, found, found.tail_motion, steps)
    own.final_state[rows] = found.final_state
    own.steps[rows] += further
    return own


def _motion(loop: NominalLoop, found: RunStatistics, extent: np.ndarray, steps: int) -> np.ndarray:
    """Returns the largest `extent` of a state's motion, as a share of its range.

    If the MPC drifts too, it is instead how far a state goes back and forth in a few more steps.
    """
    if loop.evaluator.drifts:
        more = loop.statistics(found.final_state, 2 * max(1, steps // (2 * CONVERGENCE.tail_parts)))
        extent = more.motion - np.abs(more.final_state - found.final_state)[:, : loop.model.n_x]
    return (extent / loop.evaluator.relevant_ranges).max(axis=1)


def _moving(found: RunStatistics, evaluator: CostEvaluator) -> np.ndarray:
    return (found.tail_motion / evaluator.state_ranges).max(axis=1) > MONTE_CARLO.still_moving
