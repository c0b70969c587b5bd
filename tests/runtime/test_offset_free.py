"""Freedom from offset with more sensors than estimated parameters, and what `check` claims."""

import numpy as np
import pytest
from export.deployment import InC, deployed
from helpers import mpc_of, system_of

from manifold_mpc.pipeline.offset_free import describe_estimator

ROOM = {
    "states": {"wall": {"sample": [-3, 3]}, "air": {"sample": [-3, 3]}},
    "inputs": {"heat": {"bounds": [-10, 10]}},
    "references": {"want": {"sample": [-2, 2]}},
    "parameters": {"load": {"sample": [-1, 1]}},
    "next": {"wall": "0.8 * wall + 0.2 * (heat + load)", "air": "0.8 * air + 0.2 * wall"},
    "define": {"mean": "(wall + air) / 2", "ohm": "exp(air / 3)", "alarm": "max(wall - 9, 0)"},
    "horizon": 15,
    "cost": {"stage": "(air - want)^2"},
    "sensors": {"wall": 0.01, "air": 0.01},
    "estimate": ["load"],
}
LAW = [-0.5, -1, 2.5, -1]  # of wall, air, want, load: the model settles at wall = air = want
HOT_WALL = {"states": ROOM["states"] | {"wall": {"sample": [-3, 3], "bounds": [None, 2]}}}


def uncertain(wall, air=ROOM["next"]["air"]):
    return {"next": {"wall": wall, "air": air}, "define": {"k": 1}, "uncertain": {"k": [0.9, 1.1]}}


def quantities(wall, air):
    return {"wall": wall, "air": air, "mean": (wall + air) / 2, "ohm": np.exp(air / 3), "alarm": 0}


def settle(loop, sensors, want=1, measured_load=False, steps=400):
    """Runs the loop on a room whose air loses more heat than the model says."""
    wall, air, past = 0, 0, [quantities(0, 0)] * 9
    for k in range(steps):
        past.append(quantities(wall, air))
        readings = [
            np.nan if k % each.get("every", 1) else past[-1 - each.get("delay", 0)][name]
            for name, each in sensors.items()
        ]
        (heat,) = loop(readings, [want, *[0.3] * measured_load])
        wall, air = 0.8 * wall + 0.2 * (heat + 0.3), 0.6 * air + 0.2 * wall
    return quantities(wall, air)


@pytest.mark.parametrize(
    ("sensors", "output", "language"),
    [
        ({"wall": {}, "air": {}}, "air", "python"),
        ({"air": {}, "mean": {}, "wall": {}}, "air", "python"),
        ({"wall": {}, "air": {}}, "mean", "python"),
        ({"wall": {}, "ohm": {}}, "air", "python"),
        ({"alarm": {}, "air": {}}, "air", "python"),  # it reads zero throughout the sampling box
        pytest.param(
            {"wall": {}, "air": {"every": 5, "delay": 2}}, "air", "c", marks=pytest.mark.slow
        ),
    ],
)
def test_a_further_sensor_leaves_no_offset(tmp_path, sensors, output, language):
    noisy = {name: {"noise": 0.01} | each for name, each in sensors.items()}
    settings = ROOM | {"sensors": noisy, "cost": {"stage": f"({output} - want)^2"}}
    controller = deployed(tmp_path, settings, LAW)
    loop = InC(tmp_path) if language == "c" else controller.start()
    assert settle(loop, sensors)[output] == pytest.approx(1, abs=1e-3)


def test_no_bias_hides_a_state_with_a_hard_constraint(tmp_path):
    loop = deployed(tmp_path, ROOM | HOT_WALL, LAW).start()
    true = settle(loop, {"wall": {}, "air": {}})
    assert true["wall"] - true["air"] > 0.5  # which the model takes to be zero
    assert loop.estimate["wall"] == pytest.approx(true["wall"], abs=0.05)
    assert true["air"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("air", [{"delay": 2, "every": 5}, {"delay": 7}])
def test_integral_action_meets_the_set_point_through_a_late_sensor(tmp_path, air):
    sensors = {"wall": {"noise": 0.01}, "air": {"noise": 0.01} | air}
    loop = deployed(tmp_path, ROOM | HOT_WALL | {"sensors": sensors}, LAW).start()
    # The output ripples between slow readings, and this is a sample that one of them reports.
    assert settle(loop, sensors, steps=398)["air"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("language", ["python", pytest.param("c", marks=pytest.mark.slow)])
def test_integral_action_stands_in_for_biases_within_the_sampled_set_points(tmp_path, language):
    want = {"want": {"sample": [-1, 2]}}
    controller = deployed(tmp_path, ROOM | {"estimate": [], "references": want}, LAW)
    loop = InC(tmp_path) if language == "c" else controller.start()
    sensors = {"wall": {}, "air": {}}
    assert settle(loop, sensors, measured_load=True)["air"] == pytest.approx(1, abs=1e-3)
    # The set point is shifted to 2.15 at most. With exact estimates, the steady state then has
    # 2 air = wall = 2.5 * 2.15 - air - 0.5 wall.
    air = settle(loop, sensors, want=2, measured_load=True)["air"]
    assert air == pytest.approx(2.5 * 2.15 / 4, abs=0.05)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, None),
        ({"sensors": ["air"]}, None),
        ({"constraints": ["air <= 2.5", "wall <= 50"]}, None),
        ({"cost": {"stage": "(air - want)^2 + 0.01 * heat^2"}}, None),
        ({"cost": {"stage": "(air - want)^2 + heat^2"}}, "the MPC itself"),
        ({"sensors": ["wall"]}, "do not measure its output"),
        ({"estimate": []}, "takes 1 estimated parameter"),
        (uncertain("0.8 * wall + 0.2 * (k * heat + load)"), "absorb the `uncertain`"),
        (uncertain("0.8 * wall + 0.2 * (heat + load)", air="0.8 * k * air + 0.2 * wall"), None),
        (HOT_WALL, "hide a violation of wall <= 2"),
        (
            {"sensors": ["y"], "define": {"k": 1, "y": "k * air"}, "uncertain": {"k": [0.9, 1.1]}},
            "`uncertain` constant",
        ),
        (
            {"sensors": ["air", "y"], "define": {"y": "wall + load"}}
            | {"next": ROOM["next"] | {"wall": "0.8 * wall + 0.2 * heat"}},
            "cannot absorb",
        ),
    ],
)
def test_check_claims_freedom_from_offset_only_where_it_holds(change, reason):
    with mpc_of(ROOM | change) as mpc:
        claim, *reasons = describe_estimator(mpc, system_of(ROOM | change))
    assert claim.endswith("tracking: none" if reason else "tracking: want")
    assert [reason in line for line in reasons] == ([True] if reason else [])
