"""The short and the long form of `sensors`."""

import pytest
from helpers import system_of

from manifold_mpc.config.output_feedback import Sensor
from manifold_mpc.errors import UserError
from manifold_mpc.model.checks.warnings import config_warnings

LAG = {
    "states": {"x": {"sample": [-2, 2]}},
    "inputs": {"u": {"bounds": [-3, 3]}},
    "define": {"age": 2, "y": "2 * x"},
    "next": {"x": "0.9 * x + 0.1 * u"},
    "horizon": 5,
    "cost": {"stage": "x^2 + u^2"},
}


def test_both_forms_may_be_mixed_and_the_short_one_stays_a_number():
    long = {"noise": 0.003, "range": [2.5, None], "delay": "age", "every": 10}
    system = system_of(LAG | {"sensors": {"x": 0.1, "y": long}})
    assert system.sensors["x"] == 0.1
    assert system.sensor("x") == Sensor(noise=0.1, range=(None, None), delay=0, every=1)
    assert system.sensor("y") == Sensor(noise=0.003, range=(2.5, None), delay=2, every=10)


def test_a_range_that_rejects_some_true_readings_gets_a_warning():
    system = system_of(LAG | {"sensors": {"x": {"range": [-2, 2]}, "y": {"range": [-2, None]}}})
    assert [each.split(":")[0] for each in config_warnings(system)] == ["sensors.y.range"]


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ({"nois": 1}, "sensors.x.nois.*noise"),
        ({"noise": -1}, "sensors.x.noise"),
        ({"range": [4, 2]}, "sensors.x.range.*reversed"),
        ({"delay": 1.5}, "sensors.x.delay"),
        ({"delay": 10**9}, "sensors.x.delay.*50"),
        ({"range": [273, 373]}, "sensors.x.range.*every reading would be rejected"),
        ({"every": 0}, "sensors.x.every"),
    ],
)
def test_a_mistake_in_the_long_form_is_reported_at_its_key(sensor, message):
    with pytest.raises(UserError, match=message):
        system_of(LAG | {"sensors": {"x": sensor}})
