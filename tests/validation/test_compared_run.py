"""What a verdict tells of its counterexample, for closed loops that can be worked out by hand."""

import numpy as np
import pytest
from helpers import SCALAR
from verdicts import start_of, validate, validator_of

from manifold_mpc.validation.metrics.verdict import Verdict

LOOSE = {"cost_ratio": 1e6, "worst_cost_ratio": 1e6}


def verdict_of(changes, law, **goal):
    return validate(validator_of(SCALAR | changes, starts=12, sample=4, steps=30, **goal), law)


def test_the_accumulated_cost_shows_when_the_excess_arises():
    """Under u = -x the first step costs 2 x^2, and the rest nothing. The MPC pays 5 x^2 / 3."""
    verdict = verdict_of({}, lambda x: -x)
    (x,), failure = start_of(verdict), verdict.compared_run.failure
    assert failure.signal == verdict.compared_run.cost
    assert failure.signal.own == pytest.approx([0] + [2 * x**2] * 30, rel=1e-5)
    assert failure.signal.mpc[-1] == pytest.approx(5 / 3 * x**2, rel=1e-5)
    assert (failure.fault, failure.first, failure.step, failure.last) == ("worst", 0, 1, 1)
    assert f"initial state {verdict.start}, the closed-loop cost is 1.2 times" in verdict.reason


def test_a_violated_expression_is_shown_in_its_own_units_at_the_step_of_the_violation():
    """From x in [0.9, 1], u = -1.8 x gives -0.8 x and then 0.64 x. Only the first is out."""
    changes = {
        "states": {"x": {"sample": [0.9, 1]}},
        "inputs": {"u": {"bounds": [-2, 2]}},
        "define": {"voltage": "3 + 2 * x"},
        "constraints": ["2 <= voltage <= 6"],
    }
    verdict = verdict_of(changes, lambda x: -1.8 * x, **LOOSE)
    (x,), failure = start_of(verdict), verdict.compared_run.failure
    (signal,) = verdict.compared_run.constraints
    assert failure.signal == signal
    assert (signal.name, set(signal.lower), set(signal.upper)) == ("voltage", {2}, {6})
    assert signal.own[:3] == pytest.approx(3 + 2 * x * np.array([1, -0.8, 0.64]), abs=1e-5)
    assert signal.mpc[1] == pytest.approx(3 + x, abs=1e-5)
    assert (failure.first, failure.step, failure.last) == (1, 1, 1)
    assert f"violates `2 <= voltage <= 6` by {1.6 * x - 1:.3g}," in verdict.reason


@pytest.mark.parametrize(
    ("constraint", "name", "factor", "lower", "upper"),
    [
        ("3 * x >= -7", "3 * x", 3, -7, None),
        ("7 ≥ 3 * x", "3 * x", 3, None, 7),
        ("4 * u <= 9", "4 * u", -2, None, 9),
        ("x^2 + 3 * x <= x^2 + 9", "x^2 + 3 * x - (x^2 + 9)", None, None, 0),
        ("x <= 5 + step", "violation of x <= 5 + step", None, None, 0),
    ],
)
def test_each_form_of_constraint_has_a_quantity_and_a_bound(constraint, name, factor, lower, upper):
    shown = verdict_of({"constraints": [constraint]}, lambda x: -x / 2).compared_run
    (signal,) = shown.constraints
    bounds = [side and side[0] for side in (signal.lower, signal.upper)]
    assert (signal.name, bounds, shown.failure) == (name, [lower, upper], None)
    if factor:
        assert signal.own[0] == pytest.approx(factor * shown.own.x[0][0], abs=1e-5)


def test_an_output_is_shown_with_the_reference_that_is_its_set_point(tmp_path):
    changes = {
        "references": {"r": {"sample": [1, 2]}},
        "define": {"other": "x^2", "y": "2 * x + 1"},
        "cost": {"stage": "(y - r)^2 + 1e-9 * other", "terminal": "(y - r)^2"},
    }
    verdict = verdict_of(changes, lambda x: 0 * x[:, :1])
    x, r = start_of(verdict)
    output = verdict.compared_run.outputs[0]
    assert (output.name, output.own[-1]) == ("y", pytest.approx(2 * x + 1))
    assert [output.mpc[-1], *output.set_point] == pytest.approx([r] * 32, abs=1e-4)
    assert verdict.compared_run.references == {"r": output.set_point}
    verdict.save(tmp_path / "verdict.json")
    assert Verdict.load(tmp_path / "verdict.json") == verdict


def test_a_set_point_that_is_a_number_in_the_cost_is_shown():
    cost = {"stage": "3 * (x - 0.8)^2 + u^2", "terminal": "(x - 0.8)^2"}
    (output,) = verdict_of({"cost": cost}, lambda x: 0 * x).compared_run.outputs
    assert (output.name, output.set_point[0]) == ("x", pytest.approx(0.8))


def test_a_cycle_is_shown_in_the_state_that_cycles():
    changes = {
        "states": {"z": {"sample": [-1, 1]}, "x": {"sample": [-1, 1]}},
        "next": {"z": "z / 2", "x": "x + u"},
        "cost": {"stage": "x^2 + z^2 + u^2", "terminal": "x^2"},
    }
    failure = verdict_of(changes, lambda x: -2 * x[:, 1:], **LOOSE).compared_run.failure
    assert (failure.fault, failure.signal.name, failure.last) == ("restless", "x", 300)
