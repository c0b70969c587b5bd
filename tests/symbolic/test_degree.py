import casadi as ca
import numpy as np
import pytest
from helpers import system_of

from manifold_mpc.model.model import Model
from manifold_mpc.symbolic.degree import degree
from manifold_mpc.synthesis.feasible_set import feasible_set

x, y, p = (ca.SX.sym(name) for name in "xyp")


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (ca.SX(3), 0),
        (ca.SX(0, 1), 0),
        (ca.sign(p), 0),
        (2 * x - y / ca.exp(p) + ca.fabs(p), 1),
        (ca.if_else(p > 0, x, -y), 1),
        (ca.vertcat(x, x * y, 1), 2),
        ((x + p) ** 2 * y, 3),
        (x**200, 200),
        *[(f(x), np.inf) for f in (ca.fabs, ca.sign, ca.floor, ca.sqrt, ca.sin)],
        *[(f(x, p), np.inf) for f in (ca.fmin, ca.fmax, ca.power, ca.le)],
        (ca.if_else(x > 0, 1, 2), np.inf),
        (p / x, np.inf),
        (x**-2, np.inf),
        (x**2.5, np.inf),
        (2**x, np.inf),
    ],
)
def test_degrees(expression, expected):
    assert degree(expression, ca.vertcat(x, y)) == expected


def projection(constraint, dynamics="x + u"):
    system = {
        "states": {"x": {"sample": [-2, 2]}},
        "inputs": {"u": {"bounds": [-1, 1]}},
        "next": {"x": dynamics},
        "horizon": 3,
        "cost": {"stage": "x^2 + u^2"},
        "constraints": [{"expression": constraint, "steps": "first"}],
    }
    return feasible_set(Model(system_of(system)), ["x"])


@pytest.mark.parametrize("term", ["sign(x)", "abs(x)", "min(x, 0)", "max(x, u)", "x * sign(x)"])
def test_a_jump_or_a_kink_is_not_projected_on(term):
    assert projection(f"u - 0.75 * {term} <= 0.5") is None
    assert projection(f"u^2 - 0.75 * {term} <= 0.5") is None
    assert projection("x <= 1", f"x + u + {term}") is None


def test_a_kink_in_a_constant_is_no_obstacle():
    nearest = projection("u - abs(-0.75) * x <= 0.5").project(-np.ones(1), np.zeros((3, 1)))
    assert nearest[:, 0] == pytest.approx([-0.25, 0, 0])
