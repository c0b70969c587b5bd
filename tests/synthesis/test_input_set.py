"""Projecting the control input on hard constraints, in Python and in C."""

import numpy as np
import pytest
from export.deployment import (
    with_projection,
)
from helpers import CART, SCALAR, system_of
from scipy.optimize import minimize

from manifold_mpc.files import read_arrays
from manifold_mpc.model.model import Model
from manifold_mpc.synthesis.input_set import build_input_set

MOTOR = {
    "states": {name: {"sample": [-1, 1]} for name in ("w", "i")},
    "inputs": {name: {"bounds": [-2, 2]} for name in ("d", "q")},
    "next": {"w": "w + 0.1 * sin(i)", "i": "i + 0.5 * q - 0.2 * d * w"},
    "horizon": 3,
    "cost": {"stage": "w^2 + d^2 + q^2"},
    "constraints": [
        {"expression": "d^2 + q^2 <= 2.25"},
        {"expression": "q * tanh(3 * w) <= 0.4"},
        {"expression": "i^2 <= 0.09"},
    ],
}


@pytest.mark.slow
def test_a_circle_a_power_limit_and_a_next_state_against_slsqp(tmp_path):
    x = np.random.default_rng(0).uniform(-1, 1, (150, 2)).astype("f4").astype(float)
    gain = np.array([[3.0, 1], [-1, 2]])
    controller, calls, held = with_projection(tmp_path, MOTOR, gain, x)
    assert held == [0, 1, 2]
    empty = 0
    for (w, i), u_projected, code, kept in zip(
        x, controller(x), calls.codes, controller.has_move(x), strict=True
    ):

        def room(u, w=w, i=i):
            after = i + 0.5 * u[1] - 0.2 * u[0] * w
            return np.array([2.25 - u @ u, 0.4 - u[1] * np.tanh(3 * w), 0.3 - after, 0.3 + after])

        wanted = np.clip([w, i] @ gain, -2, 2)
        best = minimize(
            lambda u, wanted=wanted: np.sum((u - wanted) ** 2),
            np.zeros(2),
            bounds=[(-2, 2)] * 2,
            constraints={"type": "ineq", "fun": room},
            tol=1e-12,
        )
        assert kept == (room(best.x).min() > -1e-6) == (code == 0)
        if kept:
            assert u_projected == pytest.approx(best.x, abs=1e-4)
            assert room(u_projected).min() > -1e-7
        empty += code == 2
    assert 0 < empty < 50
    assert calls.inputs == pytest.approx(controller(x), abs=1e-4)
    assert controller.policy(x)[:, 0] == pytest.approx(controller(x))
    assert read_arrays(tmp_path / "controller.npz")[0]["format_version"] == 2


def test_a_set_that_shrinks_to_a_point(tmp_path):
    settings = SCALAR | {"constraints": [{"expression": "u^2 <= x^2"}]}
    x = np.array([[0.5], [-0.25], [2**-10], [0.0]])
    controller, calls, _ = with_projection(tmp_path, settings, [[3]], x)
    assert controller(x) == pytest.approx(x, abs=1e-6)
    assert calls.inputs == pytest.approx(x, abs=1e-6)
    assert controller.has_move([0.0])


def test_a_linear_ode_with_a_rate_limit(tmp_path):
    """Over one sample x' = -x + u gives x / 2 + u / 2, which must stay at or below 0.5."""
    settings = SCALAR | {
        "states": {"x": {"sample": [-1, 1], "bounds": [None, 0.5]}},
        "inputs": {"u": {"bounds": [-2, 2], "max_step": 0.5}},
        "previous_input": True,
        "next": None,
        "ode": {"x": "u - x"},
        "dt": float(np.log(2)),
    }
    x = np.array([[0.75, 0.5], [0.25, 0.5], [1.0, 1.0]])
    controller, calls, _ = with_projection(
        tmp_path, settings, [[2], [0]], x, step=0.5, previous=True
    )
    for inputs in (controller(x), calls.inputs):
        assert inputs[:, 0] == pytest.approx([0.25, 0.5, 0.5], abs=1e-6)
    assert calls.codes.tolist() == [0, 0, 2]
    assert controller.has_move(x).tolist() == [True, True, False]


def test_an_equality_is_met(tmp_path):
    settings = MOTOR | {"constraints": [{"expression": "d + q == w"}]}
    x = np.array([[0.5, 0.25], [-1, 0.5]])
    controller, calls, _ = with_projection(tmp_path, settings, np.eye(2), x)
    for inputs in (controller(x), calls.inputs):
        assert inputs == pytest.approx(np.array([[0.375, 0.125], [-1.25, 0.25]]), abs=1e-6)
    assert calls.codes.tolist() == [0, 0]


@pytest.mark.parametrize(
    "constraint",
    [
        {"expression": "u^2 >= 1"},
        {"expression": "abs(u) <= x + 2"},
        {"expression": "x * u^2 <= 1"},
        {"expression": "u <= x", "soft": 1},
        {"expression": "u <= x", "steps": "last"},
    ],
)
def test_what_is_not_convex_or_not_hard_is_left_alone(constraint):
    model = Model(system_of(SCALAR | {"horizon": 2, "constraints": [constraint]}))
    assert build_input_set(model, ["x"]) == (None, [])


def test_a_constraint_on_a_state_that_x_lacks_is_left_alone():
    assert build_input_set(Model(system_of(CART)), ["speed"])[1] == [2, 3]
