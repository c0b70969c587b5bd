"""Optima depend neither on units, nor on limits that are never reached."""

import numpy as np
import pytest
from helpers import SCALAR, interface_of, mpc_of, system_of
from scipy.optimize import minimize

from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling

each_solver = pytest.mark.parametrize("solver", ["auto", "ipopt"])


def drifting(bend, x=1.0, u=1.0, cost=1.0, x_zero=0.0, u_zero=0.0, far=None):
    """x+ = x + u + bend sin(x) with u >= 0, in other units and from other origins."""
    return {
        "states": {"X": {"sample": [x_zero - x, x_zero + x]}},
        "inputs": {"U": {"bounds": [u_zero, far and u_zero + far * u]}},
        "define": {"x": f"(X - {x_zero}) / {x}", "u": f"(U - {u_zero}) / {u}"},
        "next": {"X": f"{x_zero} + {x} * (x + u + {bend} * sin(x))"},
        "horizon": 5,
        "cost": {"stage": f"{cost} * (x^2 + u^2)", "terminal": f"{cost} * x^2"},
    }


def by_scipy(bend, start):
    def total(moves):
        x, cost = start, 0.0
        for u in moves:
            x, cost = x + u + bend * np.sin(x), cost + x**2 + u**2
        return cost + x**2

    return minimize(total, np.zeros(5), bounds=[(0, None)] * 5, method="SLSQP", tol=1e-14)


@each_solver
@pytest.mark.parametrize("far", [10, 1e4, 1e6, 1e30, None])
@pytest.mark.slow
def test_a_bound_that_means_no_limit(solver, far):
    with mpc_of(drifting(0.3, far=far) | {"solver": {"name": solver}}) as mpc:
        assert mpc.solve([-0.8]).policy[0, 0] == pytest.approx(0.691, abs=5e-4)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_random_units_and_bounds_that_are_never_reached(seed):
    rng = np.random.default_rng(seed)
    bend, solver = (0.3, 0)[seed % 2], ("auto", "ipopt")[seed // 2 % 2]
    x, u, cost = (10 ** rng.uniform(-6, 6, 3)).tolist()
    x_zero, u_zero = (rng.choice([0, 300, -50], 2) * [x, u]).tolist()
    far, wall, fence, price = (10 ** rng.uniform(1, 12, 4)).tolist()
    system = drifting(bend, x, u, cost, x_zero, u_zero, far) | {"solver": {"name": solver}}
    system["states"]["X"]["bounds"] = [x_zero - wall * x, None]
    system["inputs"]["U"]["max_step"] = wall * u
    system["constraints"] = [
        {"expression": f"x + u <= {fence}", "soft": cost * price**0.6 if seed % 3 else None}
    ]
    right = by_scipy(bend, -0.8)
    with mpc_of(system) as mpc:
        found = mpc.solve([x_zero - 0.8 * x])
        assert 0.1 < mpc.scaling.u_scale[0] / u < 10
    assert (found.policy[:, 0] - u_zero) / u == pytest.approx(right.x, abs=2e-4)
    assert found.cost / cost == pytest.approx(right.fun, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "size"),
    [
        ({}, 0.5),
        ({"cost": {"stage": "1e3 * u^2", "terminal": "x^2"}}, 1e-3),
        ({"next": {"x": "x + 1e-3 * u"}, "cost": {"terminal": "x^2"}}, 1e3),
        ({"cost": {"stage": "u^2"}, "constraints": [{"expression": "x == 0"}]}, 1),
    ],
)
@pytest.mark.parametrize("bounds", [[-1e9, 1e9], [None, None], [None, 1e7]])
def test_inputs_are_scaled_by_their_real_size(change, size, bounds):
    scaling = Scaling(Model(system_of(SCALAR | change | {"inputs": {"u": {"bounds": bounds}}})))
    assert size / 3 < scaling.u_scale[0] < 3 * size
    assert abs(scaling.u_centre[0]) < size


@each_solver
def test_a_slack_of_the_users_own_with_a_huge_bound(solver):
    own = {
        "inputs": {"u": {"bounds": [-5, 5]}, "s": {"bounds": [0, 1e8]}},
        "cost": {"stage": "x^2 + u^2 + 0.4 * s", "terminal": "x^2"},
        "constraints": [{"expression": "x + u <= 0.2 + s"}],
    }
    with mpc_of(SCALAR | own | {"solver": {"name": solver}}) as mpc:
        assert mpc.solve([1]).policy[0] == pytest.approx([-0.6, 0.2], abs=1e-5)


def test_an_input_that_only_acts_far_from_zero():
    heated = {
        "inputs": {"T": {"bounds": [1, 1e6]}},
        "next": {"x": "x + exp(20 - 6000 / T)"},
        "cost": {"terminal": "x^2"},
    }
    with mpc_of(SCALAR | heated) as mpc:
        assert mpc.solve([-1]).policy[0, 0] == pytest.approx(300, abs=0.01)


@pytest.mark.parametrize("solver", ["auto", "ipopt", "fatrop"])
@pytest.mark.parametrize(
    ("limit", "move", "cost"), [(2, -0.5, 1.5), (0.2, -0.8, 1.68), (-5, -5, 42 + 1e6)]
)
def test_a_high_slack_penalty_leaves_the_cost_right(solver, limit, move, cost):
    soft = {"constraints": [{"expression": f"x <= {limit}", "soft": 1e6}]}
    with mpc_of(SCALAR | soft | {"solver": {"name": solver}}) as mpc:
        found = mpc.solve([1])
    assert found.policy[0, 0] == pytest.approx(move, abs=1e-5)
    assert found.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("high", [1, 1e4, np.inf])
@pytest.mark.parametrize("zero", [0, 300])
def test_only_inputs_on_a_bound_are_saturated(high, zero):
    interface = interface_of(1)
    interface.low[:], interface.high[:] = zero, zero + high
    moves = zero + np.array([[0], [1e-6], [0.01], [0.7]])
    assert interface.saturated(moves)[:, 0].tolist() == [-1, -1, 0, 0]
