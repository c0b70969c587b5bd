"""Hard constraints on the true plant, for a heater whose closed loops can be worked out by hand."""

import re

import numpy as np
import pytest
from helpers import interface_of, system_of
from verdicts import HEATER, SLOW_HEATER, RobustValidation

from manifold_mpc.export.c.header import render_header
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine

pytestmark = pytest.mark.slow

LOOSE = {"cost_ratio": 1e6, "worst_cost_ratio": 1e6}


def holding(temperature):
    return lambda x: np.full((len(x), 1), float(temperature))


def dead_beat(temperature):
    """Brings the estimate of the slow element to a temperature in one step."""
    return lambda x: np.clip(temperature - 0.9 * x[:, :1], 0, 250)


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    return RobustValidation(HEATER, tmp_path_factory.mktemp("heater"))


def test_the_mpcs_own_law_fails_as_it_overheats_the_true_element(heater):
    verdict = heater(holding(200))
    assert (verdict.verdict, verdict.faults[0]) == ("fail", "overstep")
    assert max(verdict.compared_run.failure.signal.own) == pytest.approx(216)
    assert "violates `H <= 200` by 16," in verdict.reason
    assert "likely cause is that `gain` is 1.08 and not 1" in verdict.reason
    assert "A larger `back_off` would prevent" in verdict.reason
    assert verdict.excluded == 0
    (value,) = verdict.limits
    assert (value.limit, value.worst, value.violation) == pytest.approx((200, 216, 16))
    assert (value.plant, value.estimator, value.uncertain) == ("true plant", True, "gain = 1.08")


@pytest.mark.parametrize(("temperature", "expected"), [(185.1, "pass"), (185.5, "fail")])
def test_a_pass_needs_the_constraint_to_hold_at_the_end_of_the_range(heater, temperature, expected):
    """1.08 u is within 0.1% of the limit up to u = 185.35."""
    assert heater(holding(temperature), **LOOSE).verdict == expected


def test_a_violation_in_one_corner_of_six_constants_is_found(tmp_path):
    """H = 1.001^6 u needs all six upper ends, which random draws hit once in 8^6 runs."""
    names = [f"g{i}" for i in range(6)]
    change = {
        "define": dict.fromkeys(names, 1) | {"gain": "*".join(names)},
        "uncertain": {name: [0.9, 1.001] for name in names},
        "sensors": {},
    }
    verdict = RobustValidation(HEATER | change, tmp_path)(holding(199), **LOOSE, overstep=1e-4)
    assert verdict.verdict == "fail"
    assert verdict.start.count("= 1.001") == 6


def test_noise_alone_makes_a_law_fail_that_keeps_no_distance(tmp_path):
    settings = HEATER | {"sensors": {}, "uncertain": {}, "closed_loop": {"noise": 1, "steps": 10}}
    assert system_of(settings).needs_robust_validation
    validate = RobustValidation(settings, tmp_path)
    verdict = validate(holding(200), **LOOSE)
    assert verdict.verdict == "fail"
    assert verdict.reason.startswith("In the simulations with noise")
    assert "likely cause is the noise" in verdict.reason
    assert validate(holding(193), **LOOSE).verdict == "pass"


def test_a_run_is_excluded_only_if_the_mpc_fails_with_the_true_constants(tmp_path):
    """The first step gives H at least gain * H, which is over 200 from H > 192.3 at the worst."""
    change = {
        "states": {"H": {"sample": [100, 199], "bounds": [None, 200]}, "T": {"sample": [0.999, 1]}},
        "next": {"H": "gain * H * T + u", "T": "0"},
        "cost": {"stage": "(H - 150)^2"},
        "sensors": {},
        "uncertain": {"gain": [1, 1.04]},
    }
    validate = RobustValidation(HEATER | change, tmp_path)
    verdict = validate(lambda x: np.where(x[:, 1:] > 0.5, 0.0, 150.0), **LOOSE)
    assert verdict.verdict == "pass"
    assert 50 < verdict.excluded < 0.068 * 2000
    assert f"{verdict.excluded} initial states were excluded" in verdict.reason
    careless = validate(lambda x: np.where(x[:, 1:] > 0.5, 0.9, 150.0), **LOOSE)
    assert (careless.verdict, careless.faults) == ("fail", ["overstep"])


def test_a_violation_that_no_back_off_prevents_gets_a_cause_and_a_remedy(tmp_path):
    """At six times the gain, the back-off would have to take the element's whole range."""
    settings = HEATER | {"uncertain": {"gain": [1, 6]}}
    verdict = RobustValidation(settings, tmp_path)(holding(110), **LOOSE)
    assert verdict.verdict == "fail"
    assert "No back-off can prevent this violation" in verdict.reason
    assert "`gain` is 6 and not 1: narrow its range" in verdict.reason


def test_the_estimators_first_samples_are_named_and_a_warm_up_mends_them(tmp_path):
    """The first estimate of H is 100. From H = 180, the law then heats to 195 + 0.9 * 80."""
    (tmp_path / "cold").mkdir()
    verdict = RobustValidation(SLOW_HEATER, tmp_path / "cold")(dead_beat(195), **LOOSE)
    assert verdict.verdict == "fail"
    assert max(verdict.compared_run.failure.signal.own) == pytest.approx(267, abs=0.5)
    assert "Only the estimator's first samples are at fault" in verdict.reason
    assert re.search(r"`closed_loop.warm_up: (\d+)`", verdict.reason)[1] == "1"

    loop = {"closed_loop": SLOW_HEATER["closed_loop"] | {"warm_up": 1}}
    verdict = RobustValidation(SLOW_HEATER | loop, tmp_path)(dead_beat(195), **LOOSE)
    assert (verdict.verdict, verdict.robust.warm_up) == ("pass", 1)
    assert "only if the loop tracks the plant with `follow` for 1 sample before" in verdict.reason
    layers = [Affine(np.zeros((1, 3)), np.zeros(3))]
    controller = Controller(layers, interface_of(1), {"verdict": verdict.figures()})
    header = " ".join(render_header("heater", controller, "float").replace(" * ", " ").split())
    assert "with `follow` for 1 sample before" in header
    assert "#define HEATER_WARM_UP 1 " in header
