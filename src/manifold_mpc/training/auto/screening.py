"""Judging a controller's runs without any new run of the MPC."""

from dataclasses import replace

import numpy as np

from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary, extend_rollouts


def looks_bad(baseline: MPCBaseline, runs: RolloutSummary) -> np.ndarray:
    """Returns which runs diverge, or fail at something that most of the MPC's runs achieve.

    That is to keep a constraint, or to converge.
    """
    mpc_runs = [baseline[index] for index in baseline.usable.tolist()]
    kept = np.median([each.violations for each in mpc_runs], axis=0) <= baseline.tolerance
    mpc_converges = baseline.usually_settles and np.mean([each.settled for each in mpc_runs]) > 0.5
    violates = runs.violations[:, kept].max(axis=1, initial=0) > baseline.tolerance
    still_moves = runs.motion >= steady_state.SETTLED
    return np.isinf(runs.cost) | violates | (mpc_converges & still_moves)


def stays_bad(baseline: MPCBaseline, loop: NominalLoop, runs: RolloutSummary) -> np.ndarray:
    """Returns which runs still look bad when they go on as in a verdict. A slow run is no fault."""
    suspects = replace(runs, moving=runs.moving & looks_bad(baseline, runs))
    return looks_bad(baseline, extend_rollouts(loop, suspects, baseline.steps))
