"""A controller's noise-free runs from many starts, reduced to a few numbers each. No MPC runs."""

from copy import deepcopy
from dataclasses import dataclass, fields

import numpy as np

from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import Accountant
from manifold_mpc.simulation.nominal_loop import Loop
from manifold_mpc.simulation.runs import Trace
from manifold_mpc.validation.runs.test_set import LONGEST

_CELLS = 4_000_000  # of the arrays of one batch of runs


@dataclass(frozen=True)
class Outcomes:
    """One row a start."""

    cost: np.ndarray
    """Infinite if the run diverged."""
    head: np.ndarray
    """The cost of the first N steps, terminal cost included: what the MPC minimizes."""
    oversteps: np.ndarray
    """(runs, rows), as shares of each limit's size."""
    motion: np.ndarray
    """At the end, of the states that matter, as a share of a range. NaN if the run has ended."""
    moving: np.ndarray
    """In any state at all."""
    end: np.ndarray
    """The loop's last state."""
    steps: np.ndarray


def stress(loop: Loop, points: np.ndarray, steps: int) -> Outcomes:
    parts = [_stress(loop, points[rows], steps) for rows in _batches(loop, len(points), steps)]
    return Outcomes(
        *[np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Outcomes)]
    )


def prolong(loop: Loop, own: Outcomes, steps: int) -> Outcomes:
    """Runs that still move go on, up to LONGEST times as long, to tell slow from restless."""
    own, accountant, model = deepcopy(own), loop.accountant, loop.model
    rested = np.where((own.motion < steady_state.SETTLED)[:, None], own.end[:, : model.n_x], np.nan)
    for _ in range(LONGEST - 1):
        going = np.flatnonzero(own.moving)
        for rows in (going[part] for part in _batches(loop, len(going), steps) if going.size):
            start = own.end[rows, : model.box.shape[1]]
            trace, own.end[rows] = loop.run(own.end[rows], steps)
            later = (
                accountant(start, model.split(start)[1][:, None], trace).broken / accountant.sizes
            )
            own.oversteps[rows] = np.where(
                accountant.at_end, later, np.maximum(own.oversteps[rows], later)
            )
            own.motion[rows] = (np.ptp(trace.x, axis=1) / accountant.watched).max(axis=1)
            own.moving[rows] = _moving(trace, accountant)
            own.steps[rows] += steps
    # A run that seemed to have settled, and then left for somewhere else, has drifted.
    left = (np.abs(own.end[:, : model.n_x] - rested) / accountant.watched).max(axis=1)
    own.motion[:] = np.where(left > 10 * steady_state.SETTLED, left, own.motion)
    return own


def _batches(loop: Loop, count: int, steps: int) -> list[np.ndarray]:
    width = 2 * loop.model.box.shape[1] + len(loop.accountant.sizes)
    return np.array_split(np.arange(count), max(1, min(count, count * steps * width // _CELLS)))


def _moving(trace: Trace, accountant: Accountant) -> np.ndarray:
    """By a tenth of what counts as settled, so that a slow drift has the time to show."""
    return steady_state.motion(trace.x, accountant.extent) > steady_state.SETTLED / 10


def _stress(loop: Loop, points: np.ndarray, steps: int) -> Outcomes:
    accountant, p = loop.accountant, loop.model.split(points)[1][:, None]
    trace, end = loop.run(loop.begin(points), steps)
    account = accountant(points, p, trace)
    return Outcomes(
        cost=np.where(np.isfinite(account.cost), account.cost, np.inf),
        head=accountant(points, p, trace.lasting(loop.model.horizon)).cost,
        oversteps=account.broken / accountant.sizes,
        motion=steady_state.motion(trace.x, accountant.watched),
        moving=_moving(trace, accountant),
        end=end,
        steps=np.full(len(points), steps),
    )
