"""Telling, for `manifold-mpc check`, that a plant looks like a batch process."""

import time
from collections.abc import Iterator

import numpy as np

from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.long_runs.drift import velocity
from manifold_mpc.simulation.mpc_rollouts import MPCRollout, MPCSimulator

_RUNS, _SECONDS = 5, 2.0
_LENGTH_FACTOR = 3  # a run that is leaving gets this many times the usual length to come back


def suggest_duration(mpc: MPC, points: np.ndarray, steps: int) -> Iterator[str]:
    """Warns if most of a few runs of the MPC leave the sampling box, and do not come back.

    A run that settles outside the box, or only drifts along a slow mode, needs no `duration`.
    """
    model = mpc.model
    if model.problem.duration:
        return
    evaluator, deadline = CostEvaluator(model), time.monotonic() + _SECONDS
    simulator, leaving = MPCSimulator(mpc, evaluator, always_multistart=False), []
    for point in points[:_RUNS]:
        rollout = simulator.run(point, steps, multistart=False)
        if _leaving(rollout, evaluator).any():
            rollout = simulator.run(point, _LENGTH_FACTOR * steps, multistart=False)
        leaving.append(_leaving(rollout, evaluator))
        if time.monotonic() > deadline or (not np.any(leaving) and len(leaving) > 1):
            break
    if np.mean(np.any(leaving, axis=1)) > 0.5:
        flags = zip(model.problem.all_states, np.any(leaving, axis=0), strict=True)
        yield (
            "The MPC leaves the `sample` range of "
            f"{', '.join(name for name, leaves in flags if leaves)} and does not come back. If "
            "this is a batch process, set `duration` to its length in samples. Otherwise "
            "validation waits for a steady state, which may take long and may never come."
        )


def _leaving(rollout: MPCRollout, evaluator: CostEvaluator) -> np.ndarray:
    """Marks the states that matter, are outside their range at the end, and are moving away."""
    model, x = evaluator.model, rollout.trajectory.x[0]
    x = x[np.isfinite(x).all(axis=1)]
    if rollout.is_past_transient or len(x) < 2:
        return np.zeros(model.n_x, bool)
    tail, (low, high) = x[steady_state.tail_start(len(x)) :], model.box[:, : model.n_x]
    motion = velocity(tail) * len(tail) / evaluator.relevant_ranges
    upwards, downwards = motion > steady_state.SETTLED, motion < -steady_state.SETTLED
    return ((upwards & (x[-1] > high)) | (downwards & (x[-1] < low))) & (model.periods == 0)
