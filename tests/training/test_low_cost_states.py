"""The random walks among initial states with a low cost, and their place in a batch."""

import numpy as np
import pytest
from helpers import system_of

from manifold_mpc.model.model import Model
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.low_cost_states import LowCostStates

WEIGHTS = np.array([1, 1, 1, 1, 1, 1e-3])
NAMES = "abcdef"


@pytest.mark.parametrize("origin", [0.0, 1.0])
def test_batches_hold_cheap_states_with_a_variable_at_the_end_of_its_range(origin):
    """A uniform draw costs under 0.02 with a probability of 8 pi^2 / 15 * 0.02^2.5 / 32 < 1e-5."""
    settings = {
        "states": {name: {"sample": [-1, 1]} for name in NAMES},
        "inputs": {"u": {"bounds": [-1, 1]}},
        "next": {name: f"0.5 * {name} + u" for name in NAMES},
        "horizon": 2,
        "cost": {"stage": "a^2 + u^2"},
    }
    model, rng = Model(system_of(settings)), np.random.default_rng(0)
    x = model.draw(rng, 50)
    region = FeasibleRegion(model, x, np.ones(50, bool))
    demonstrations = Demonstrations(x, x, x[:, :1, None], np.ones(50), np.zeros(50, bool))
    walks = LowCostStates(model, region, np.full((1, 6), origin), WEIGHTS.sum() / 3, rng)
    curriculum = Curriculum(model, region, demonstrations, x[:0], walks, rng)
    batches = []
    for _ in range(600):
        batches.append(curriculum.draw())
        curriculum.report(batches[-1] ** 2 @ WEIGHTS, np.zeros(len(batches[-1])))
    drawn = np.vstack(batches[-200:])
    cheap = drawn[drawn**2 @ WEIGHTS < 0.02]
    assert np.abs(drawn).max() <= 1
    assert len(cheap) > 0.01 * len(drawn)
    assert min(np.mean(cheap[:, -1] == end) for end in (-1, 1)) > 0.02
