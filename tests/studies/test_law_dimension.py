"""The dimension of a control law, as its embedding shows it."""

import numpy as np
import pytest

from manifold_mpc.studies.structure import apparent_dimension, monotone_error
from manifold_mpc.studies.toy import toy


@pytest.mark.slow
def test_the_toy_is_a_function_of_the_first_coordinate():
    found = toy()
    assert found["error"] < 1e-3
    assert monotone_error(found["p"][:, 1], found["q"]) > 0.4


@pytest.mark.parametrize("used", [1, 2, 3])
def test_directions_that_the_policy_ignores_are_no_dimensions(used):
    directions = np.random.default_rng(0).uniform(-1, 1, (3000, 3))
    policy = np.clip(2 * directions[:, :used, None], -1, 1)
    assert apparent_dimension(directions, policy) == (used, True)
    assert apparent_dimension(directions[:, :1], policy) == (1, used == 1)
