"""The path through DAQP, against IPOPT on the uncondensed problem and against closed forms."""

import numpy as np
import pytest
from helpers import CART, SCALAR, mpc_of

from manifold_mpc.mpc.solver import MPC
from manifold_mpc.policies.sampling import trajectories, trajectory

TIGHT = {"solver": {"name": "ipopt", "tolerance": 1e-10}}
PLANE = {
    "states": {"a": {"sample": [-2, 2], "bounds": [-2, 2]}, "b": {"sample": [-1.5, 1.5]}},
    "inputs": {"u": {"bounds": [-1, 0.7]}, "v": {"bounds": [-0.3, None]}},
    "next": {"a": "1.05 * a + 0.5 * b + 0.1 * u + 0.02", "b": "b + 0.5 * u - 0.1 * v"},
    "horizon": 6,
    "cost": {"stage": "a^2 + 0.1 * (b + u)^2 + v^2", "terminal": "3 * (a - 0.1)^2"},
}
RATES = {"a": "b", "b": "u - a + v"}
CHANGES = {
    "plain": {},
    "references": {
        "references": {"r": {"sample": [-1, 1]}},
        "cost": {"stage": "(a - sin(r))^2 + u^2 + v^2 + abs(r)"},
        "constraints": [{"expression": "b + v <= 1 + r^2"}],
    },
    "steps": {
        "inputs": {name: {"bounds": [-1, 1], "max_step": 0.3, "step_weight": 1} for name in "uv"},
        "previous_input": True,
    },
    "equalities": {"constraints": [{"expression": "a == 0", "steps": "last"}]},
    "cheap": {"constraints": [{"expression": "-0.2 <= b <= 0.2", "soft": 0.3}]},
    "dear": {"constraints": [{"expression": "-0.5 <= b <= 0.5", "soft": 1e6}]},
    "soft equality": {"constraints": [{"expression": "u == v", "soft": 0.5}]},
    "unweighted input": {"cost": {"stage": "a^2 + v^2"}},
    "rk4": {"next": None, "ode": RATES, "dt": 0.5},
    "collocation": {"next": None, "ode": RATES, "dt": 0.5, "integrator": {"method": "collocation"}},
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_daqp_alone_agrees_with_ipopt(change, monkeypatch):
    with mpc_of(PLANE | CHANGES[change] | TIGHT) as ipopt:
        points = ipopt.model.draw(np.random.default_rng(0), 12)
        expected = [ipopt.solve(point) for point in points]
    monkeypatch.delattr(MPC, "_solve_from_guesses")
    mpc, last = mpc_of(PLANE | CHANGES[change]), None
    for point, right in zip(points, expected, strict=True):
        for found in (mpc.solve(point), last := mpc.solve(point, mpc.shifted(last))):
            assert found.status == right.status
            assert found.cost == pytest.approx(right.cost, rel=1e-6, abs=1e-6, nan_ok=True)
            if found.solved:
                assert found.states == pytest.approx(mpc.rollout(point, found.policy), abs=1e-6)
                assert found.policy[0] == pytest.approx(right.policy[0], abs=1e-3)


@pytest.mark.parametrize("change", ["plain", "references", "steps", "collocation", "cheap", "dear"])
@pytest.mark.slow
def test_batched_trajectories_equal_ipopts(change):
    with mpc_of(PLANE | CHANGES[change] | TIGHT) as ipopt:
        starts = ipopt.model.draw(np.random.default_rng(1), 24)
        paths = [trajectory(ipopt, start, 3) for start in starts]
    rows = [(k, step, *each) for k, path in enumerate(paths) for step, each in enumerate(path)]
    numbers, steps, points, solutions = zip(*rows, strict=True)
    mpc = mpc_of(PLANE | CHANGES[change])
    assert any(mpc.solve_at_once(starts)) == (change != "cheap")  # whose slack is always used
    found = trajectories(mpc, starts, 3)
    assert (tuple(found["trajectory"]), tuple(found["step"])) == (numbers, steps)
    assert found["status"].tolist() == [each.status for each in solutions]
    assert found["point"] == pytest.approx(np.array(points), abs=1e-3)
    assert found["cost"] == pytest.approx([each.cost for each in solutions], rel=1e-3, nan_ok=True)


@pytest.mark.parametrize(
    "change",
    [
        {"next": {"x": "x + u + 0.1 * sign(x)"}},
        {"cost": {"stage": "x^2 + abs(u)"}},
        {"cost": {"stage": "x^2 - u^2"}},
        {"cost": {"stage": "u^2", "terminal": "x^4"}},
        {"constraints": [{"expression": "max(u, x) <= 1"}]},
        {"parameters": {"k": {"sample": [1, 2]}}, "next": {"x": "x + k * u"}},
    ],
)
def test_what_is_no_constant_convex_qp_goes_to_fatrop(change):
    assert mpc_of(SCALAR | change).solver_name == "fatrop"


def test_an_unstable_plant_over_a_long_horizon_has_the_riccati_gain():
    mpc = mpc_of(SCALAR | {"next": {"x": "2 * x + u"}, "horizon": 100})
    assert mpc.solver_name == "daqp"
    assert mpc.solve(np.ones(1)).policy[0, 0] == pytest.approx(-(1 + 5**0.5) / 2, abs=1e-10)


def test_a_constraint_that_no_input_affects_is_still_checked():
    states = {"x": {"sample": [-1, 1]}, "y": {"sample": [-1, 1], "bounds": [None, 0.25]}}
    mpc = mpc_of(SCALAR | {"states": states, "next": {"x": "x + u", "y": "y / 2"}})
    assert [mpc.solve([1, y]).status for y in (0.5, 0.51)] == ["solved", "infeasible"]


def test_a_good_guess_saves_iterations():
    mpc, point = mpc_of(CART), np.array([2.9, 2.0])
    cold = mpc.solve(point)
    warm = mpc.solve(point, mpc.from_policy(point, cold.policy))
    assert warm.iterations == 1 < cold.iterations
    assert warm.policy == pytest.approx(cold.policy, abs=1e-8)


def test_ipopt_takes_over_from_daqp():
    # The plant outruns its input, and the active constraints are dependent to rounding.
    runaway = {"next": {"x": "2 * x + u"}, "inputs": {"u": {"bounds": [-0.5, 0.5]}}, "horizon": 22}
    with mpc_of(SCALAR | runaway) as mpc:
        assert mpc.solve([0.5001]).policy[:, 0] == pytest.approx(-0.5, abs=1e-5)
