"""The estimator follows an angle through a sensor whose own formula wraps."""

import numpy as np
import pytest
from export.deployment import InC, deployed
from helpers import system_of

from manifold_mpc.errors import UserError
from manifold_mpc.model.checks.observability import sensor_period
from manifold_mpc.model.model import Model

PERIODIC = {"sample": [-3, 3], "period": "2*pi"}


def rotor(sensor, angle=PERIODIC):
    return {
        "states": {"a": angle, "w": {"sample": [-2, 2]}},
        "inputs": {"u": {"bounds": [-9, 9]}},
        "next": {"a": "a + 0.5 * w", "w": "w"},
        "horizon": 2,
        "cost": {"stage": "u^2 - cos(a)"},
        "define": {"y": sensor},
        "sensors": {"y": 0.01},
    }


def test_noise_across_the_wrap_of_an_encoder_does_not_move_the_estimate(tmp_path):
    """The rotor stands at a = 0, so its readings are near either 0 or 2 pi."""
    controller = deployed(tmp_path, rotor("mod(a, 2 * pi)"), [0, 1])  # u is the estimated speed
    readings = np.random.default_rng(0).normal(0, 0.01, 60) % (2 * np.pi)
    for loop in (controller.start(), InC(tmp_path)):
        speeds = [loop([y])[0] for y in readings]
        assert np.abs(speeds).max() < 0.1
        assert abs(loop([-9999])[0]) < 0.1  # a fault code still counts as a missing reading
        assert loop.status & 4


@pytest.mark.parametrize(
    ("sensor", "angle", "period"),
    [
        ("mod(a + pi, 2 * pi) - pi", PERIODIC, 2 * np.pi),
        ("mod(-a * 180 / pi, 360)", PERIODIC, 360),
        ("mod(4 * a + 0.1 * w, 2 * pi)", PERIODIC, 2 * np.pi),
        ("atan2(sin(a), cos(a))", PERIODIC, 2 * np.pi),
        ("2 * atan(tan(a / 2))", PERIODIC, 2 * np.pi),
        ("mod(a, 2 * pi)", {"sample": [1, 2], "period": "2*pi"}, 2 * np.pi),
        ("mod(a, 2 * pi)", {"sample": [0, 1]}, 2 * np.pi),
        ("sin(mod(a, 2 * pi))", PERIODIC, 0),
        ("abs(mod(a + pi, 2 * pi) - pi)", PERIODIC, 0),
        ("a + 0.01 * mod(a, 1)", {"sample": [-3, 3]}, 0),
    ],
)
def test_the_period_of_a_sensor_is_the_jump_at_which_it_wraps(sensor, angle, period):
    model = Model(system_of(rotor(sensor, angle)))
    assert sensor_period(model, "y") == pytest.approx(period, rel=1e-8)


@pytest.mark.parametrize("sensor", ["(3 + w) * mod(a, 2 * pi)", "mod(a, 2 * pi) + 3 * w"])
def test_a_sensor_that_jumps_without_a_period_is_refused(sensor):
    with pytest.raises(UserError, match=r"sensors\.y.*its reading jumps"):
        system_of(rotor(sensor))
