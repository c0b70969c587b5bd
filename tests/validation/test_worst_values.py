"""Each constraint's worst value, for laws whose closed loops can be worked out by hand."""

import numpy as np
import pytest
from verdicts import RobustValidation, validate, validator_of

from manifold_mpc.model import between_samples

pytestmark = pytest.mark.slow

LOOSE = {"cost_ratio": 1e6, "worst_cost_ratio": 1e6}
# The voltage is 3 + q + i. The law i = 1 - q holds it at 4 at each sample, and it then rises by
# i dt, most of all in the first interval from the emptiest cell.
CHARGER = {
    "states": {"q": {"sample": [0.2, 0.9], "bounds": [0.1, None], "back_off": 0.05}},
    "inputs": {"i": {"bounds": [0, 2]}},
    "define": {"V": "3 + q + i", "gain": 1},
    "ode": {"q": "gain * i"},
    "dt": 0.5,
    "horizon": 3,
    "constraints": ["V <= 4"],
    "cost": {"stage": "(q - 1)^2", "terminal": "(q - 1)^2"},
}
ENFORCED = {"constraints": [{"expression": "V <= 4", "between_samples": True}]}


def validator(settings):
    return validator_of(settings, starts=200, sample=10, steps=30, **LOOSE)


def first_value(text):
    return float(text.split(", ")[0].split(" = ")[1])


def test_a_violation_between_samples_is_measured_and_warned_of():
    validation = validator(CHARGER)
    verdict, emptiest = validate(validation, lambda q: 1 - q), validation.test_set.points.min()
    charge, voltage = verdict.limits
    assert not verdict.faults
    assert "Warning: between samples, `V` reaches 4.39" in verdict.reason
    assert "`between_samples: true` on the constraint `V <= 4`." in verdict.reason
    assert (voltage.side, voltage.limit, voltage.time, voltage.plant) == (
        "upper",
        4,
        0.5,
        "nominal plant",
    )
    assert voltage.worst == pytest.approx(4 + (1 - emptiest) / 2)
    assert voltage.worst_at_samples == pytest.approx(4)
    assert first_value(voltage.initial_state) == pytest.approx(emptiest)
    assert (charge.side, charge.limit, charge.back_off, charge.violation) == ("lower", 0.1, 0.05, 0)
    assert charge.worst_at_samples == pytest.approx((1 + emptiest) / 2)


def test_an_enforced_constraint_decides_the_verdict():
    validation = validator(CHARGER | ENFORCED)
    assert "overstep" in validate(validation, lambda q: 1 - q).faults
    verdict = validate(validation, lambda q: (1 - q) / 1.5)
    assert not verdict.faults
    assert "Warning" not in verdict.reason
    assert verdict.limits[1].worst == pytest.approx(4)


# A full turn in each sample: the samples and the slopes there show nothing of the swing to 2 u - x.
SWING = {
    "states": {"x": {"sample": [-0.1, 0.1], "bounds": [None, 1]}, "v": {"sample": [0, 1e-3]}},
    "inputs": {"u": {"bounds": [-1, 1]}},
    "linear": {"A": [[0, "2*pi"], ["-2*pi", 0]], "B": [[0], ["2*pi"]], "continuous": True},
    "dt": 1,
    "horizon": 2,
    "cost": {"stage": "(u - 0.7)^2"},
}


def test_a_peak_that_no_sample_hints_at_is_found_in_a_linear_model():
    verdict = validate(validator(SWING), lambda x: np.full((len(x), 1), 0.7))
    (value,) = verdict.limits
    assert value.worst == pytest.approx(1.4 - first_value(value.initial_state), abs=1e-5)
    assert value.time % 1 == pytest.approx(0.5, abs=0.01)
    assert "on the state x." in verdict.reason


def test_a_peak_that_the_enforcement_misses_prevents_a_pass(monkeypatch):
    """One cubic through the thirds of the swing reaches 1.69 u, where the plant reaches 2 u."""
    monkeypatch.setattr(between_samples, "_PIECES", (1,))
    monkeypatch.setattr(between_samples, "_MANY_PIECES", ())
    x = {"sample": [0, 1e-3], "bounds": [None, 1.3], "between_samples": True}
    coarse = SWING | {"states": SWING["states"] | {"x": x}, "integrator": {"tolerance": 1e6}}
    verdict = validate(validator_of(coarse, **LOOSE), lambda x: np.full((len(x), 1), 0.7))
    assert verdict.verdict == "unknown"
    assert verdict.limits[0].worst == pytest.approx(1.4, abs=1e-3)


def test_the_worst_value_on_the_true_plant_names_its_constants(tmp_path):
    mismatch = {"uncertain": {"gain": [0.8, 1.2]}, "closed_loop": {"noise": 0, "steps": 20}}
    verdict = RobustValidation(CHARGER | mismatch, tmp_path)(lambda q: 1 - q, **LOOSE)
    voltage = verdict.limits[1]
    assert (voltage.plant, voltage.estimator, voltage.uncertain) == (
        "true plant",
        False,
        "gain = 1.2",
    )
    assert voltage.worst == pytest.approx(4 + 0.6 * (1 - first_value(voltage.initial_state)))
    assert voltage.worst > 4.46
