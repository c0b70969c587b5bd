"""The verdict, and the report's responses, over the ranges of tunable constants."""

import numpy as np
import pytest
from helpers import system_of
from verdicts import validate, validator_of

from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.report.figures.tunable import range_ends
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.scoring.tunable_responses import responses_at_range_ends
from manifold_mpc.simulation.runs import SimulationConditions

# Its optimum is u = -x / 2 whatever the scale, since P = 2 solves the Riccati equation.
SCALED = {
    "states": {"x": {"sample": [-1, 1]}},
    "inputs": {"u": {"bounds": [-2, 2]}},
    "define": {"scale": 1},
    "tunable": {"scale": [1e-4, 1e4]},
    "linear": {"A": 1, "B": 1},
    "horizon": 2,
    "cost": {"Q": "scale", "R": "2 * scale", "terminal": "riccati"},
}


@pytest.mark.slow
def test_a_controller_that_is_poor_only_where_the_weights_are_small_fails():
    validator = validator_of(SCALED, starts=300, sample=40, steps=20)
    assert validate(validator, lambda x: -0.5 * x[:, :1]).verdict != "fail"
    verdict = validate(validator, lambda x: -np.where(x[:, 1:] < 1e-3, 1.3, 0.5) * x[:, :1])
    assert verdict.verdict == "fail"
    assert verdict.worst_cost_ratio == pytest.approx((1 + 2 * 1.3**2) / (1 - 0.3**2) / 2, rel=0.01)


def test_the_responses_are_those_at_both_ends_from_one_initial_state():
    limited = {
        "inputs": {"u": {"bounds": ["-u_max", "u_max"]}},
        "define": {"scale": 1, "u_max": 0.2},
        "tunable": {"u_max": [0.1, 0.3]},
    }
    model = Model(system_of(SCALED | limited))
    view = View(model, ["x"])
    deadbeat = Controller(
        [Affine(np.array([[-1.0], [0]]), np.zeros(1))], view.interface(1, model.box), {}
    )
    conditions = SimulationConditions(
        np.array([[1, 0.15]]), np.zeros((1, 6, 1)), np.ones((1, 6, 1))
    )
    responses = responses_at_range_ends(deadbeat, model, view, conditions)["u_max"]
    start = responses[0].outputs[0].own[0]
    assert abs(start) > 0.6  # so that both ends saturate
    for response, u_max in zip(responses, (0.1, 0.3), strict=True):
        expected = np.sign(start) * np.maximum(abs(start) - u_max * np.arange(7), 0)
        assert response.outputs[0].own == pytest.approx(expected, abs=1e-6)
        assert response.inputs[0].lower == [-u_max] * 6
    legend = range_ends("u_max", responses, dt=None).legends[0]
    assert [text.get_text() for text in legend.texts] == ["u_max = 0.1", "u_max = 0.3", "limit"]
