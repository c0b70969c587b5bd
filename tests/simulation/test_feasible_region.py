"""Drawing initial states where the MPC is likely to be feasible."""

import numpy as np
import pytest
from helpers import SCALAR, mpc_of

from manifold_mpc.simulation.feasible_region import FeasibleRegion

RNG = np.random.default_rng(0)


def test_initial_states_are_drawn_where_few_are_feasible():
    square = SCALAR | {"states": {"x": {"sample": [0, 1]}}, "references": {"r": {"sample": [0, 1]}}}
    tried = RNG.random((2000, 2))
    drawn = FeasibleRegion(mpc_of(square).model, tried, np.hypot(*(tried - 0.5).T) < 0.1).draw(
        RNG, 1000
    )
    radii = np.hypot(*(drawn - 0.5).T)
    assert len(drawn) == 1000
    assert np.mean(radii < 0.1) > 0.4  # of the box, 3% is
    assert np.mean(radii < 0.1 / 2**0.5) / np.mean(radii < 0.1) == pytest.approx(0.5, abs=0.07)
