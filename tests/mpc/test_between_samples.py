"""Constraints between samples, against closed forms and SciPy's integrators."""

import casadi as ca
import numpy as np
import pytest
from helpers import mpc_of, system_of
from scipy.integrate import solve_ivp

from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.mpc.solvers.sqp import Sqp
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.symbolic import cubics
from manifold_mpc.symbolic.batch import batch

POSITION = {"sample": [-1, 1], "bounds": [None, 1], "between_samples": True}
# A mass that is drawn towards 2, through a wall at 1.
MASS = {
    "states": {"x": POSITION, "v": {"sample": [-2, 2]}},
    "inputs": {"u": {"bounds": [-10, 10]}},
    "ode": {"x": "v", "v": "u"},
    "dt": 1,
    "horizon": 4,
    "cost": {"stage": "(x - 2)^2 + 0.01 * u^2", "terminal": "(x - 2)^2"},
}
MATRICES = {"ode": None, "linear": {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "continuous": True}}
SPRING = {"ode": {"x": "v", "v": "u - 3 * sin(x)"}}
# The voltage q + i rises while the current is held, so it peaks just before the next sample.
CHARGER = {
    "states": {"q": {"sample": [0, 1]}},
    "inputs": {"i": {"bounds": [0, 2]}},
    "ode": {"q": "i"},
    "dt": 0.5,
    "horizon": 3,
    "constraints": [{"expression": "q + i <= 1", "between_samples": True}],
    "cost": {"stage": "(q - 2)^2", "terminal": "(q - 2)^2"},
}


def path_of(rate, x, inputs, dt=1):
    """The states at many times in each interval, side by side."""
    parts = []
    for u in inputs:
        run = solve_ivp(
            rate, (0, dt), x, "LSODA", dense_output=True, args=(u,), rtol=1e-9, atol=1e-11
        )
        parts.append(run.sol(dt * np.linspace(0, 1, 1000) ** 2))
        x = run.y[:, -1]
    return np.hstack(parts)


def excess_of(settings, x, u):
    model = Model(system_of(settings))
    x, u, p = np.array(x, float), np.array(u, float), np.empty((len(x), 0))
    return CostEvaluator(model).excess(x, u, p, Plant(model)(x, u, p))[:, 0]


def test_the_maximum_of_a_cubic_is_exact_and_its_control_points_bound_it():
    powers = np.vstack([np.random.default_rng(0).normal(size=(300, 4)), np.eye(4), -np.eye(4)])
    values = powers @ np.vander(np.linspace(0, 1, 7), 4).T
    expected = (powers @ np.vander(np.linspace(0, 1, 2001), 4).T).max(axis=1)
    v = ca.SX.sym("v", 7)
    peak = cubics.maximum(v)
    found = batch([v], peak, ca.mmax(cubics.control_points(v, 2)), ca.gradient(peak, v))(values)
    assert found[:, 0] == pytest.approx(expected, abs=1e-6)
    assert (found[:, 1] >= expected - 1e-12).all()
    assert found[:, 2:].sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("change", [{}, MATRICES])
def test_a_peak_is_found_wherever_it_lies(change):
    """Under the braking force 4, the mass turns at the time v / 4, after the distance v^2 / 8."""
    speeds = np.linspace(0.1, 3.9, 23)
    found = excess_of(MASS | change, [[0.9, v] for v in speeds], np.full((23, 1), -4))
    assert found == pytest.approx(speeds**2 / 8 - 0.1, abs=1e-6)


@pytest.mark.parametrize(
    ("equation", "rate"),
    [
        ("u - 300 * sin(x)", lambda x, v, u: u - 300 * np.sin(x)),
        ("u - 4e4 * x - 500 * v", lambda x, v, u: u - 4e4 * x - 500 * v),
        pytest.param(
            "u - 4e4 * sin(x) - 500 * v",
            lambda x, v, u: u - 4e4 * np.sin(x) - 500 * v,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_peak_of_a_fast_or_stiff_plant_matches_scipy(equation, rate):
    states = {"x": {"sample": [-0.1, 0.1]}, "v": POSITION}
    settings = MASS | {"states": states, "ode": {"x": "v", "v": equation}}
    peak = path_of(lambda _, z, u: [z[1], rate(*z, u)], [-0.09, 0], [3])[1].max()
    assert peak > 1.5
    assert excess_of(settings, [[-0.09, 0]], [[3]]) == pytest.approx([peak - 1], abs=2e-3)


def test_a_constraint_that_is_undefined_between_samples_is_violated():
    constraint = {"expression": "sqrt(2 - x) >= 0.1", "between_samples": True}
    states = {"x": {"sample": [-1, 1]}, "v": {"sample": [-2, 2]}}
    model = Model(system_of(MASS | {"states": states, "constraints": [constraint]}))
    x, to = np.array([[1.0, 5.0]]), np.array([[1.0, -5.0]])
    assert CostEvaluator(model).violations(x, np.array([[-10.0]]), np.empty((1, 0)), to) == np.inf


@pytest.mark.parametrize("solver", ["auto", "ipopt", "fatrop"])
@pytest.mark.parametrize(("change", "spring"), [(MATRICES, 0), (SPRING, 3)])
@pytest.mark.slow
def test_the_mpc_just_keeps_a_bound_between_samples(solver, change, spring):
    with mpc_of(MASS | change | {"solver": {"name": solver}}) as mpc:
        point = np.array([0.7, 2.0])  # it has to turn within the first interval
        solution = mpc.solve(point)
        assert bool(mpc.formulations.qp) == (not spring)
        sqp = Sqp(mpc.formulations).solve(mpc.nlp.parameter(point), mpc.cold_guess(point))
    assert sqp.cost * mpc.scaling.cost == pytest.approx(solution.cost, rel=1e-5)
    path = path_of(lambda _, z, u: [z[1], u - spring * np.sin(z[0])], point, solution.policy[:, 0])
    # A control point lies above a parabola by at most its curvature times (dt / 4)^2 / 18.
    assert 1 - 8 / 16 / 18 < path[0, :1000].max() < 1.001
    assert path[0].max() < 1.003  # the errors of the discretization add up


@pytest.mark.parametrize("back_off", [0, 0.1])
def test_a_constraint_holds_at_the_end_of_an_interval_with_the_input_still_held(back_off):
    constraint = CHARGER["constraints"][0] | {"back_off": back_off}
    with mpc_of(CHARGER | {"constraints": [constraint]}) as mpc:
        # q + 0.5 i + i = 1 - back_off
        assert mpc.solve(np.array([0.3])).policy[0] == pytest.approx([(0.7 - back_off) / 1.5])
    assert excess_of(CHARGER, [[0.3]], [[0.7]]) == pytest.approx([0.35])


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize(("options", "end"), [({}, 1), ({"back_off": 0.2}, 0.8)])
def test_a_state_beyond_its_bound_returns_in_one_sample_and_no_faster(delay, options, end):
    tank = {"states": {"x": POSITION | options}, "ode": {"x": "u"}}
    tank["inputs"] = {"u": {"bounds": [-10, 10], "delay": delay}}
    with mpc_of(MASS | tank) as mpc:
        solution = mpc.solve(np.array([1.05] + [0.1] * delay))
    assert solution.policy[0] == pytest.approx([end - 1.05 - 0.1 * delay], abs=1e-6)
    assert excess_of(MASS | tank, [[1.05] + [-0.1] * delay], [[-0.1]]) == pytest.approx([-0.05])


@pytest.mark.parametrize(
    "change", [{}, {"ode": None, "linear": {"A": 0, "B": 1, "continuous": True}}]
)
def test_a_violation_before_a_delayed_input_acts_leaves_the_mpc_feasible(change):
    """The past input takes x to 1.1 in half a sample, and the new one has the other half."""
    tank = {"states": {"x": POSITION}, "ode": {"x": "u"}}
    tank["inputs"] = {"u": {"bounds": [-10, 10], "delay": 0.5}}
    with mpc_of(MASS | tank | change) as mpc:
        assert mpc.solve(np.array([1.0, 0.2])).policy[0] == pytest.approx([-0.2], abs=1e-6)
    assert excess_of(MASS | tank | change, [[1.0, 0.2]], [[-0.2]]) == pytest.approx([0.1])


@pytest.mark.slow
def test_a_large_plant_keeps_its_bound_along_the_collocation_polynomials(monkeypatch):
    monkeypatch.setattr("manifold_mpc.model.model._MAX_PATH_WORK", 0)
    with mpc_of(MASS | SPRING | {"integrator": {"method": "collocation"}}) as mpc:
        inputs = mpc.solve(np.array([0.7, 2.0])).policy[:1, 0]
    path = path_of(lambda _, z, u: [z[1], u - 3 * np.sin(z[0])], [0.7, 2.0], inputs)
    assert 1 - 8 / 16 / 18 < path[0].max() < 1.001


@pytest.mark.slow
def test_a_plant_too_fast_to_follow_is_refused():
    with pytest.raises(UserError, match="Shorten `dt`"):
        excess_of(MASS | {"ode": {"x": "100 * v", "v": "u - 100 * x"}}, [[0, 0]], [[0]])
