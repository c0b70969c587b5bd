"""Features from a history, and whether features determine the policy."""

import numpy as np
import pytest
from helpers import SCALAR, system_of

from manifold_mpc.config.sampling import History
from manifold_mpc.features import determinacy
from manifold_mpc.features.view import Sensor, View
from manifold_mpc.model.symbols import Symbols
from manifold_mpc.seeds import generator


def test_a_history_is_the_same_recorded_and_live():
    view = View(Symbols(system_of(SCALAR)), History(measure=["x"], history=2))
    x, u = np.array([[1.0], [2], [3], [4]]), np.array([[-1.0], [-2], [-3], [-4]])
    expected = [[1, 1, 1, 0, 0, 0], [2, 1, 1, -1, 0, 1], [3, 2, 1, -2, -1, 2], [4, 3, 2, -3, -2, 2]]
    assert view.variables == ["x", "x_lag1", "x_lag2", "u_lag1", "u_lag2", "history_length"]
    recorded = view.recorded(x[::-1], u[::-1], np.zeros(4), np.arange(4)[::-1], generator(0))
    assert recorded[::-1].tolist() == expected
    sensor = Sensor(view, generator(0))
    for k in range(4):
        assert sensor.read(x[k : k + 1])[0].tolist() == expected[k]
        sensor.applied(u[k : k + 1])


@pytest.mark.parametrize(
    ("variables", "warns"),
    [
        (lambda a, b: [a], True),
        (lambda a, b: [a, b**2], True),
        (lambda a, b: [a + b], False),
        (lambda a, b: [np.exp(4 * a), np.exp(4 * a) + 0.1 * b], False),
    ],
)
def test_a_parametrization_that_hides_the_policy_is_warned_of(variables, warns):
    points = np.random.default_rng(0).uniform(-1, 1, (1500, 2))
    moves = np.tanh(3 * points.sum(axis=1, keepdims=True))
    x = np.column_stack(variables(*points.T))
    assert bool(determinacy.warnings(x, points, moves, np.arange(1500))) == warns
