"""A controller's noise-free runs from many starts, reduced to a few numbers each. No MPC runs."""

from dataclasses import dataclass, fields

import numpy as np

from manifold_mpc.judging.survey import LONGEST
from manifold_mpc.simulation import rest
from manifold_mpc.simulation.accounts import Accountant
from manifold_mpc.simulation.explicit import Loop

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
    """Over the last quarter, as a share of a state's range."""
    end: np.ndarray
    """The loop's last state."""
    steps: np.ndarray


def stress(
    loop: Loop, accountant: Accountant, points: np.ndarray, steps: int, patient: bool
) -> Outcomes:
    """If `patient`, a run that still moves after `steps` goes on, to tell slow from restless."""
    width = 2 * points.shape[1] + len(accountant.sizes)
    batches = np.array_split(
        points, max(1, min(len(points), len(points) * steps * width // _CELLS))
    )
    parts = [_stress(loop, accountant, batch, steps, patient) for batch in batches]
    return Outcomes(
        *[np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Outcomes)]
    )


def _stress(
    loop: Loop, accountant: Accountant, points: np.ndarray, steps: int, patient: bool
) -> Outcomes:
    model, p = loop.model, loop.model.split(points)[1][:, None]
    trace, end = loop.run(loop.begin(points), steps)
    account = accountant(points, p, trace)
    head = accountant(points, p, trace.lasting(model.horizon)).cost
    cost = np.where(np.isfinite(account.cost), account.cost, np.inf)
    broken, motion = account.broken, rest.motion(trace.x, accountant.extent)
    lasted = np.full(len(points), steps)
    for _ in range(LONGEST - 1 if patient else 0):
        # A tenth of what counts as settled: a slow drift then has the time to show.
        if not (going := np.flatnonzero(motion > rest.SETTLED / 10)).size:
            break
        start = end[going, : points.shape[1]]
        trace, end[going] = loop.run(end[going], steps)
        later = accountant(start, p[going], trace).broken
        broken[going] = np.where(accountant.at_end, later, np.maximum(broken[going], later))
        motion[going] = (np.ptp(trace.x, axis=1) / accountant.extent).max(axis=1)
        lasted[going] += steps
    cost[np.isnan(motion)] = np.inf
    return Outcomes(cost, head, broken / accountant.sizes, motion, end, lasted)
