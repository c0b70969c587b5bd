"""The closed loop's equilibria at the end of the compared runs."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.metrics import stability
from manifold_mpc.validation.metrics.tuning import EQUILIBRIUM
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary


@dataclass(frozen=True)
class SteadyStates:
    """One row for each compared run. It is NaN where the MPC does not settle, or drifts."""

    offsets: np.ndarray
    """The distance from the MPC's steady state, as a share of a state's range."""
    spectral_radii: np.ndarray
    """NaN also where no equilibrium was found."""


def find_steady_states(
    loop: NominalLoop, baseline: MPCBaseline, rollouts: RolloutSummary, comparison: Comparison
) -> SteadyStates:
    """Seeks an equilibrium from the end of each run, or of the MPC's if it does not converge."""
    model, indices = loop.model, comparison.indices
    p = model.split(baseline.test_set.points[indices])[1]
    last_inputs = np.array([baseline[index].trajectory.u[0, -1] for index in indices.tolist()])
    mpc_ends = loop.initialize(model.join(comparison.mpc_final_state, p, last_inputs))
    guesses = np.where(comparison.not_converging[:, None], mpc_ends, rollouts.final_state[indices])
    states, radii = np.full(guesses.shape, np.nan), np.full(len(guesses), np.nan)
    settled = comparison.mpc_settled & (not baseline.evaluator.drifts)
    if settled.any():
        states[settled], radii[settled] = stability.equilibria(loop, guesses[settled])
    ranges = baseline.evaluator.relevant_ranges
    near = (abs(states - guesses)[:, : model.n_x] < EQUILIBRIUM.max_distance * ranges).all(axis=1)
    elsewhere = settled & ~comparison.not_converging & ~near
    states[elsewhere], radii[elsewhere] = guesses[elsewhere], np.nan
    apart = model.apart(states[:, : model.n_x], comparison.mpc_final_state)
    return SteadyStates(offsets=(np.abs(apart) / ranges).max(axis=1), spectral_radii=radii)
