"""A closed loop's equilibria, and whether they are locally stable."""

import numpy as np

from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.metrics.tuning import EQUILIBRIUM


def equilibria(loop: NominalLoop, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Seeks an equilibrium from each guess, by Newton's method.

    It returns the loop states and the spectral radii of the loop there, or NaN where it fails.
    A gate keeps its head within each difference, since a jump is no slope.
    """
    scales = loop.scales(guesses)
    free, states = np.flatnonzero(scales), guesses.copy()
    if not free.size:  # neither the cost nor a constraint depends on a state
        return states, np.full(len(states), np.nan)
    shifts = EQUILIBRIUM.difference * np.diag(scales)[free]
    radii, active = np.full(len(states), np.nan), np.arange(len(states))
    for _ in range(EQUILIBRIUM.iterations):
        perturbed = states[active, None] + np.vstack([0 * scales, shifts, -shifts])
        centres = states[active].repeat(perturbed.shape[1], axis=0)
        stepped, _ = loop.step(perturbed.reshape(centres.shape), exact=True, heads_at=centres)
        stepped = stepped.reshape(perturbed.shape)
        finite = np.isfinite(stepped).all(axis=(1, 2))
        active, stepped = active[finite], stepped[finite][:, :, free] / scales[free]
        ahead, behind = np.split(stepped[:, 1:], 2, axis=1)
        jacobian = (ahead - behind).swapaxes(1, 2) / (2 * EQUILIBRIUM.difference)
        residual = stepped[:, 0] - states[active][:, free] / scales[free]
        found = np.abs(residual).max(axis=1) < EQUILIBRIUM.residual
        radii[active[found]] = np.abs(np.linalg.eigvals(jacobian[found])).max(axis=1)
        active = active[~found]
        if not active.size:
            break
        inverse = np.linalg.pinv(
            np.eye(len(free)) - jacobian[~found], rcond=EQUILIBRIUM.rank_tolerance
        )
        step = (inverse @ residual[~found, :, None])[:, :, 0]
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / EQUILIBRIUM.max_step, 1)
        states[np.ix_(active, free)] += step * scales[free]
    states[np.isnan(radii)] = np.nan
    return states, radii
