"""The control inputs that cold guesses simulate."""

import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling

CONSTANT = (0.0, -0.8, 0.8, 0.0)  # from the middle of the range, in half-ranges


def cold_policy(model: Model, scaling: Scaling, number: int) -> np.ndarray:
    """Returns a constant input for the first numbers, and a random piecewise constant one later."""
    if number < len(CONSTANT):
        scaled = np.full((model.horizon, model.n_u), CONSTANT[number])
    else:
        rng = np.random.default_rng(number)
        levels = rng.uniform(-1, 1, (model.horizon, model.n_u)) * rng.uniform(0.2, 1)
        switches = rng.random(model.horizon) < rng.uniform(0.1, 0.6)
        scaled = levels[np.cumsum(switches) - switches[0]]
    return np.clip(scaling.u_centre + scaled * scaling.u_scale, model.low, model.high)
