"""The size against which a constraint's violation is measured."""

import pytest
from helpers import SCALAR, system_of

from manifold_mpc.model.constraints import sizes
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling


@pytest.mark.parametrize(
    ("sample", "constraint", "size"),
    [
        ([-9, 9], "x <= 5", 5),
        ([300, 350], "x <= 350", 50),
        ([0, 2], "x >= 0", 1),
        ([-20, -15], "(x + 8)^2 >= 1", 1),
        ([-20, -15], "3 * (1 - (x + 8)^2) <= 0", 3),
        ([0, 2], "x >= 1e-9", 0.01),
    ],
)
def test_the_size_of_a_constraint(sample, constraint, size):
    settings = {"states": {"x": {"sample": sample}}, "constraints": [{"expression": constraint}]}
    model = Model(system_of(SCALAR | settings))
    assert sizes(model, Scaling(model)) == pytest.approx([size], rel=0.12)
