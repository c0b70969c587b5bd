"""A closed loop's equilibria, and whether they are locally stable."""

import numpy as np

from manifold_mpc.simulation.nominal_loop import NominalLoop

# A mode that neither grows nor decays is allowed, as for a state that the cost ignores. The margin
# covers the error of finite differences.
UNSTABLE = 1.001
_DIFFERENCE, _LONGEST_STEP, _ITERATIONS = 1e-5, 0.02, 8  # in each state's range


def equilibria(loop: NominalLoop, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method from each guess: the states, and the spectral radii. NaN where it fails."""
    scales = loop.scales(guesses)
    free, states = np.flatnonzero(scales), guesses.copy()
    if not free.size:  # neither the cost nor a constraint depends on a state
        return states, np.full(len(states), np.nan)
    shifts = _DIFFERENCE * np.diag(scales)[free]
    radii, going = np.full(len(states), np.nan), np.arange(len(states))
    for _ in range(_ITERATIONS):
        around = states[going, None] + np.vstack([0 * scales, shifts, -shifts])
        after = loop.step(around.reshape(-1, len(scales)), exact=True)[0].reshape(around.shape)
        finite = np.isfinite(after).all(axis=(1, 2))
        going, after = going[finite], after[finite][:, :, free] / scales[free]
        ahead, behind = np.split(after[:, 1:], 2, axis=1)
        jacobian = (ahead - behind).swapaxes(1, 2) / (2 * _DIFFERENCE)
        residual = after[:, 0] - states[going][:, free] / scales[free]
        found = np.abs(residual).max(axis=1) < 1e-8
        radii[going[found]] = np.abs(np.linalg.eigvals(jacobian[found])).max(axis=1)
        going = going[~found]
        if not going.size:
            break
        inverse = np.linalg.pinv(np.eye(len(free)) - jacobian[~found], rcond=1e-7)
        step = (inverse @ residual[~found, :, None])[:, :, 0]
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        states[np.ix_(going, free)] += step * scales[free]
    states[np.isnan(radii)] = np.nan
    return states, radii
