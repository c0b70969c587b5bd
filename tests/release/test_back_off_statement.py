"""What a verdict says about back-offs."""

from helpers import system_of

from manifold_mpc.model.model import Model
from manifold_mpc.release.checks import NO_MODEL, with_back_offs

TANK = {
    "states": {"x": {"sample": [0, 1], "bounds": [None, 1], "back_off": 0.25}},
    "inputs": {"u": {"bounds": [-0.1, 0.1]}},
    "next": {"x": "x + u"},
    "horizon": 4,
    "cost": {"stage": "(x - 2)^2 + 0.01 * u^2"},
}
TRACKING = {"references": {"r": {"sample": [0, 1]}}, "cost": {"stage": "(x - r)^2 + 0.01 * u^2"}}


def reason(settings):
    return with_back_offs(NO_MODEL, Model(system_of(settings)), cost_ratio=None).reason


def test_a_system_with_set_points_is_told_that_a_back_off_can_block_them():
    assert "0.25 from `x <= 1`. A set point that lies within" in reason(TANK | TRACKING)
    assert reason(TANK).endswith("0.25 from `x <= 1`.")
