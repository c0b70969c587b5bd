"""Dead times against SciPy, which integrates the plant under the input as a function of time."""

import math
from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from helpers import mpc_of, system_of
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear

from manifold_mpc.config.variables import split_earlier
from manifold_mpc.errors import UserError
from manifold_mpc.model.checks.warnings import config_warnings
from manifold_mpc.model.integrators.exponential import ExponentialIntegrator
from manifold_mpc.model.integrators.schemes import Scheme, stepper
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.mpc.explicit_step import equal_substeps, explicit_step
from manifold_mpc.mpc.solver import MPC

DT = 0.5
A, B = np.array([[-1.0, 2.0], [-2.0, -0.3]]), np.array([[1.0, 0.0], [0.5, 2.0]])
LINEAR = {"linear": {"A": A.tolist(), "B": B.tolist(), "continuous": True}}
NONLINEAR = {"ode": {"a": "-a + 2 * b * v + u^2", "b": "-2 * sin(a) + u + 2 * v"}}


def nonlinear(x, u):
    return [-x[0] + 2 * x[1] * u[1] + u[0] ** 2, -2 * np.sin(x[0]) + u[0] + 2 * u[1]]


def linear(x, u):
    return A @ x + B @ u


def plant(equations, delays, **changes):
    return {
        "states": {name: {"sample": [-1, 1]} for name in "ab"},
        "inputs": {n: {"bounds": [-1, 1], "delay": d} for n, d in zip("uv", delays, strict=True)},
        "dt": DT,
        "horizon": 6,
        "cost": {"Q": [[1, 0], [0, 1]], "R": [[0.1, 0], [0, 0.1]]},
        **equations,
        **changes,
    }


def simulated(rate, model, point, inputs, dense=False):
    """The states at the samples, or on a dense grid, under the rows of `inputs` from time 0."""
    names, delays = list(model.problem.inputs), [e.delay for e in model.problem.inputs.values()]
    sent = {(names[i], k): value for (k, i), value in np.ndenumerate(inputs)}
    for name, value in zip(model.problem.point[2:], point[2:], strict=True):
        sent[split_earlier(name)[0], -split_earlier(name)[1]] = value
    times = sorted(
        {round(k + d % 1, 12) for k in range(len(inputs)) for d in (0, *delays)} | {len(inputs)}
    )
    x, found = point[:2], []
    for start, end in pairwise(times):
        u = [sent[n, math.floor((start + end) / 2 - d)] for n, d in zip(names, delays, strict=True)]
        grid = np.linspace(start, end, 200) * DT
        path = solve_ivp(
            lambda _, x, u=u: rate(x, u), grid[[0, -1]], x, t_eval=grid, rtol=1e-10, atol=1e-12
        ).y.T
        x = path[-1]
        found += list(path) if dense else [x] * (end % 1 == 0)
    return np.array(found)


def one_sample(rate, model, count=5):
    rng = np.random.default_rng(0)
    x, u = model.in_box(rng, count), rng.uniform(-1, 1, (count, 2))
    truth = [simulated(rate, model, *pair)[0] for pair in zip(x, u[:, None], strict=True)]
    return (x, u, np.empty((count, 0))), np.array(truth)


@pytest.mark.parametrize("delays", [(2.5, 0), (0.25, 1.9), (1.3, 0.3), (0.0001, 2)])
@pytest.mark.parametrize(("equations", "rate"), [(LINEAR, linear), (NONLINEAR, nonlinear)])
def test_the_simulated_plant_is_sampled_exactly(equations, rate, delays):
    model = Model(system_of(plant(equations, delays)))
    for count in (1, 90):  # few rows go to CVODES, and many to the explicit method
        (x, u, p), truth = one_sample(rate, model, count=1)
        found = Plant(model)(*[np.repeat(each, count, axis=0) for each in (x, u, p)])
        assert found[0, :2] == pytest.approx(truth[0], abs=1e-7)
        assert found[0, model.problem.point.index("u_previous")] == u[0, 0]


def test_every_discretization_takes_the_parts_of_the_sample_in_turn():
    model = Model(system_of(plant(NONLINEAR, (0.25, 1.7), integrator={"tolerance": 1e-4})))
    (x, u, p), truth = one_sample(nonlinear, model)
    rk4, collocation = (MPC(model, Scheme(method, 6)) for method in ("rk4", "collocation"))
    substep, count = equal_substeps(rk4)
    assert count == 1
    for step in (
        stepper(model, rk4.scaling, rk4.scheme),
        stepper(model, rk4.scaling, collocation.scheme),
        explicit_step(collocation),
        model.function("for_the_estimator", substep),
    ):
        assert step(x.T, u.T, p.T).full().T[:, :2] == pytest.approx(truth, abs=5e-4)
    assert ExponentialIntegrator(model, Scaling(model))(x, u, p)[0][:, :2] == pytest.approx(
        truth, abs=2e-3
    )


@pytest.mark.parametrize(
    "equations", [LINEAR, {"ode": {"a": "-a + 2 * b + u", "b": "-2 * a - 0.3 * b + u / 2 + 2 * v"}}]
)
def test_the_optimum_is_that_of_bounded_least_squares(equations):
    mpc = mpc_of(plant(equations, (2.5, 0.2), integrator={"tolerance": 1e-6}))
    point = mpc.model.in_box(np.random.default_rng(1), 1)[0]
    free, *forced = (
        simulated(linear, mpc.model, point, each.reshape(6, 2))[:-1].ravel()
        for each in np.vstack([np.zeros(12), np.eye(12)])
    )
    matrix = np.vstack([(forced - free).T, 0.1**0.5 * np.eye(12)])
    best = lsq_linear(matrix, np.r_[-free, np.zeros(12)], bounds=(-1, 1), method="bvls").x
    assert mpc.solve(point).policy.ravel() == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("delays", [(1.5, 1.5), (0.4, 2)])
def test_the_riccati_cost_stands_for_an_infinite_horizon(delays):
    settings = plant(LINEAR, delays, horizon=3)
    short = mpc_of(settings | {"cost": settings["cost"] | {"terminal": "riccati"}})
    point = 0.1 * short.model.in_box(np.random.default_rng(2), 1)[0]
    long = mpc_of(settings | {"horizon": 50}).solve(point)
    assert short.solve(point).policy == pytest.approx(long.policy[:3], abs=1e-5)


@pytest.mark.parametrize(("equations", "rate"), [(LINEAR, linear), (NONLINEAR, nonlinear)])
def test_a_constraint_between_samples_sees_the_peak_where_the_input_changes(equations, rate):
    constraint = {"expression": "b <= 0.5", "between_samples": True}
    model = Model(system_of(plant(equations, (0, 0.37), constraints=[constraint])))
    point, u = np.array([0, 0.2, 1]), np.array([0, -1])
    path = simulated(rate, model, point, u[None], dense=True)[:, 1]
    assert path.max() > max(path[0], path[-1]) + 0.3
    end = Plant(model)(point[None], u[None], np.empty((1, 0)))[0]
    excess = model.excess(ca.DM(point), ca.DM(u), ca.DM(0, 1), ca.DM(end))
    assert float(excess) == pytest.approx(path.max() - 0.5, abs=1e-3)


def test_one_input_reaches_two_states_after_different_times():
    equations = {"next": {"a": "0.9 * a + u_previous", "b": "0.8 * b + u_previous3 + v_previous4"}}
    states = {"a": {"sample": [-1, 1]}, "b": {"sample": [-1, 1], "bounds": [-1, 1]}}
    system = system_of(plant(equations, (0, 0), states=states))
    model = Model(system)
    assert system.depths == {"u": 3, "v": 4}
    assert not config_warnings(system)
    assert [row.after for row in model.rows] == [3, 3]
    x, responses = np.zeros((1, model.n_x)), []
    for k in range(5):
        x = Plant(model)(x, np.array([[k == 0, 0.0]]), np.empty((1, 0)))
        responses.append(x[0, :2])
    assert np.transpose(responses) == pytest.approx(
        np.array([[0, 1, 0.9, 0.81, 0.729], [0, 0, 0, 1, 0.8]])
    )


def test_a_path_that_is_longer_than_the_horizon_causes_a_warning():
    system = system_of(plant({"next": {"a": "a + u_previous6", "b": "b + v_previous5"}}, (0, 0)))
    (warning,) = config_warnings(system)
    assert warning.startswith("inputs.u: it acts after 6 samples")


def test_a_state_that_is_named_like_a_past_input_stays_a_state():
    states = {"a": {"sample": [-1, 1]}, "u_previous2": {"sample": [-1, 1]}}
    equations = {"next": {"a": "u_previous2 + v", "u_previous2": "u"}}
    assert not system_of(plant(equations, (0, 0), states=states)).carried


@pytest.mark.parametrize(
    ("equation", "delay", "message"),
    [
        ("u", 2.25, r"continuous time.*`0.75 \* u_previous2 \+ 0.25 \* u_previous3`"),
        ("u_previous101", 0, "limit of 100"),
    ],
)
def test_a_dead_time_that_cannot_be_modelled_is_refused(equation, delay, message):
    with pytest.raises(UserError, match=message):
        system_of(plant({"next": {"a": equation, "b": "v"}}, (delay, 0)))


def test_the_past_inputs_of_a_long_dead_time_range_from_held_to_independent():
    model = Model(system_of(plant(LINEAR, (30, 0), horizon=40)))
    past = model.in_box(np.random.default_rng(0), 500)[:, 2:]
    assert abs(past).max() <= 1
    assert past.mean(axis=1).max() > 0.9
    assert past.std(axis=1).min() < 1e-12
    assert past.std(axis=1).max() > 0.55
