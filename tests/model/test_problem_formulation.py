"""Delays, blocks, previews, step indices and periods, against problems written out by hand."""

import numpy as np
import pytest
from helpers import mpc_of, system_of
from scipy.optimize import minimize

from manifold_mpc.config.evaluation import ClosedLoop, Scenario
from manifold_mpc.errors import UserError
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.simulation.baseline import scenario_baseline
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.mpc_rollouts import MPCSimulator
from manifold_mpc.simulation.runs import Trajectory

N, A, B = 6, np.exp(-0.25), 2 * (1 - np.exp(-0.25))
BASE = {
    "states": {"x": {"sample": [-2, 2]}},
    "inputs": {"u": {"bounds": [-1, 1]}},
    "dt": 0.5,
    "horizon": N,
    "cost": {"stage": "x^2 + 0.3 * u^2", "terminal": "2 * x^2"},
}
FORMS = {
    "ode": {"ode": {"x": "-0.5 * x + u"}, "integrator": {"tolerance": 1e-7}},
    "stiff": {"ode": {"x": "-0.5 * x + u"}, "integrator": {"method": "collocation"}},
    "next": {"next": {"x": f"{A} * x + {B} * u"}},
    "linear": {"linear": {"A": -0.5, "B": 1, "continuous": True}},
}
SOLVERS = pytest.mark.parametrize("solver", ["auto", "fatrop", "ipopt"])


def posed(form="next", solver="auto", **changes):
    return BASE | FORMS[form] | {"solver": {"name": solver}} | changes


def path(x, acting):
    return np.array([x, *[x := A * x + B * u for u in acting]])


def usual(x, u):
    return (x[:-1] ** 2).sum() + 0.3 * (u**2).sum() + 2 * x[-1] ** 2


def optimum(cost, count=N, kept=None, bounds=None):
    found = minimize(
        cost,
        np.zeros(count),
        method="SLSQP",
        bounds=bounds or [(-1, 1)] * count,
        constraints=[{"type": "ineq", "fun": kept}] if kept else [],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert found.success
    return found.x, found.fun


def solved(system, **values):
    with mpc_of(system) as mpc:
        assert set(mpc.model.problem.point) == set(values)
        return mpc.solve(np.array([values[name] for name in mpc.model.problem.point], float))


def same(solution, moves, cost):
    assert solution.policy[:, 0] == pytest.approx(moves, abs=2e-4)
    assert solution.cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_a_delayed_input_acts_after_the_earlier_ones(form):
    system = posed(form, inputs={"u": {"bounds": [-1, 1], "delay": "1 / dt"}})
    expected = optimum(lambda u: usual(path(1.5, [0.8, -0.4, *u[:-2]]), u))
    same(solved(system, x=1.5, u_previous2=0.8, u_previous=-0.4), *expected)
    model = Model(system_of(system))
    after = Plant(model)(np.array([[1.5, 0.8, -0.4]]), np.array([[0.3]]), np.empty((1, 0)))
    assert after[0] == pytest.approx([A * 1.5 + B * 0.8, -0.4, 0.3])


@SOLVERS
@pytest.mark.slow
def test_a_delay_works_with_rate_limits_and_leaves_uncontrollable_steps_unconstrained(solver):
    system = posed(
        "ode",
        solver,
        states={"x": {"sample": [-2, 2], "bounds": [-0.1, 1.45]}},
        inputs={"u": {"bounds": [-1, 1], "delay": 1, "max_step": 0.5, "step_weight": 2}},
        previous_input=True,
    )

    def x(u):
        return path(1.5, [0.7, *u[:-1]])

    def kept(u):
        steps = np.diff(u, prepend=0.7)
        return np.concatenate([0.5 - steps, 0.5 + steps, 1.45 - x(u)[2:], x(u)[2:] + 0.1])

    assert x(np.zeros(N))[1] > 1.45
    expected = optimum(lambda u: usual(x(u), u) + 2 * (np.diff(u, prepend=0.7) ** 2).sum(), N, kept)
    same(solved(system, x=1.5, u_previous=0.7), *expected)


@SOLVERS
@pytest.mark.parametrize(
    ("change", "lengths"),
    [({"control_horizon": 2}, [1, 5]), ({"blocks": [2, 1, 2]}, [2, 1, 3]), ({"blocks": [N]}, [N])],
)
def test_move_blocking(solver, change, lengths):
    def cost(free):
        return usual(path(1.9, u := np.repeat(free, lengths)), u)

    free, least = optimum(cost, len(lengths))
    same(solved(posed(solver=solver, **change), x=1.9), np.repeat(free, lengths), least)


@pytest.mark.parametrize("form", ["ode", "next"])
def test_previews_of_a_reference_and_a_disturbance(form):
    model = {"ode": "-0.5 * x + u + d", "next": f"{A} * x + {B} * (u + d)"}[form]
    system = posed(
        form,
        references={"r": {"sample": [-1, 1], "preview": 3}},
        parameters={"d": {"sample": [-1, 1], "preview": 1}},
        cost={"stage": "(x - r)^2 + 0.3 * u^2", "terminal": "2 * (x - r)^2"},
    ) | {form: {"x": model}}
    r, d = np.array([0, 0.1, 0.9, -0.5, -0.5, -0.5, -0.5]), np.array([0.4, *[-0.2] * 5])
    expected = optimum(lambda u: usual(path(0.2, u + d) - r, u))
    known = {"r": 0, "r_ahead1": 0.1, "r_ahead2": 0.9, "r_ahead3": -0.5, "d": 0.4, "d_ahead1": -0.2}
    same(solved(system, x=0.2, **known), *expected)
    assert View(Model(system_of(system)), ["x"]).variables == ["x", *known]


def test_with_a_preview_the_plant_arrives_as_the_set_point_changes():
    system = posed(
        references={"r": {"sample": [-1, 1], "preview": 2}},
        cost={"stage": "(x - r)^2", "terminal": "(x - r)^2"},
    )
    scenario = Scenario(start={"x": 0}, references={"r": [0, 0.3]}, hold=4)
    with mpc_of(system) as mpc:
        x = scenario_baseline(mpc, ClosedLoop(noise=0), scenario, 0).trajectory.x[0]
    assert x[:8, 0] == pytest.approx([0] * 4 + [0.3] * 4, abs=1e-6)
    assert x[:8, 1].tolist() == [0] * 4 + [0.3] * 4


@SOLVERS
def test_a_hard_constraint_on_falling_and_a_soft_one_on_rising(solver):
    system = posed(
        solver=solver,
        constraints=[
            "u - u_previous >= -0.6",
            {"expression": "u - u_previous <= 0.1", "soft": 0.05},
        ],
    )

    def cost(v):
        return usual(path(1.8, v[:N]), v[:N]) + 0.05 * v[N:].sum()

    def kept(v):
        steps = np.diff(v[:N], prepend=0.2)
        return np.concatenate([steps + 0.6, 0.1 + v[N:] - steps])

    v, least = optimum(cost, 2 * N, kept, [(-1, 1)] * N + [(0, None)] * N)
    assert v[0] == pytest.approx(-0.4)
    assert v[N:].max() > 0.05
    same(solved(system, x=1.8, u_previous=0.2), v[:N], least)


@SOLVERS
def test_the_index_counts_inputs_from_zero_and_states_from_one(solver):
    system = posed(
        solver=solver,
        cost={"stage": "step * x^2 + 0.8^step * u^2", "terminal": "step * x^2"},
        constraints=["x >= 1 - 0.2 * step", "u >= -0.2 - 0.1 * step"],
    )
    k = np.arange(N + 1)

    def kept(u):
        return np.concatenate([(path(1.5, u) - 1 + 0.2 * k)[1:], u + 0.2 + 0.1 * k[:-1]])

    moves, least = optimum(lambda u: k @ path(1.5, u) ** 2 + 0.8 ** k[:-1] @ u**2, N, kept)
    assert (kept(moves)[:N] < 1e-6).any()
    assert (kept(moves)[N:] < 1e-6).any()
    same(solved(system, x=1.5), moves, least)


def test_a_closed_loop_uses_the_mean_weight_and_the_first_steps_constraint():
    system = posed(cost={"stage": "step * x^2"}, constraints=["x >= 1 - 0.2 * step"])
    trace = Trajectory(np.array([[[2.0], [0.7]]]), np.zeros((1, 1, 1)))
    account = CostEvaluator(Model(system_of(system)))(trace.x[:, 0], np.empty((1, 1, 0)), trace)
    assert account.cost == pytest.approx([2.5 * 4])
    assert account.peak_violations[0] == pytest.approx([0.1])


def test_a_delayed_loop_stays_feasible_on_an_active_constraint():
    system = posed(
        "ode",
        states={"x": {"sample": [-2, 2], "bounds": [None, 1]}},
        inputs={"u": {"bounds": [-1, 1], "delay": 2}},
        cost={"stage": "(x - 1.5)^2"},
        ode={"x": "-0.5 * sin(x) + u"},
        integrator={},
    )
    with mpc_of(system) as mpc:
        course = MPCSimulator(mpc, CostEvaluator(mpc.model)).run(np.zeros(3), 30)
    assert all(each.solved for each in course.solves)
    assert course.trajectory.x[0, -1] == pytest.approx([1, *[0.5 * np.sin(1)] * 2], abs=1e-3)


WHEEL = {
    "states": {"x": {"sample": [-3, 3], "period": "2*pi"}},
    "cost": {"stage": "1 - cos(x) + 0.3 * u^2"},
    "next": {"x": "x + 0.5 * u"},
}


def test_a_periodic_state_takes_the_short_way_and_is_seen_within_one_turn():
    def cost(u):
        return (1 - np.cos(-1 + 0.5 * np.cumsum([0, *u[:-1]]))).sum() + 0.3 * (u**2).sum()

    same(solved(posed(**WHEEL), x=4 * np.pi - 1), *optimum(cost))
    view, points = View(Model(system_of(posed(**WHEEL))), ["x"]), np.array([[4 * np.pi - 1]])
    assert view.complete(view.measure(points), points)[0] == pytest.approx([-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (WHEEL | {"cost": {"stage": "x^2"}}, "not periodic: `cost.stage`"),
        (WHEEL | {"cost": {"stage": "u^2", "terminal": "x^2"}}, "not periodic: `cost.terminal`"),
        (WHEEL | {"next": {"x": "0.9 * x + u"}}, "not periodic: `next.x`"),
        (WHEEL | {"constraints": ["x + u <= 2"]}, "not periodic: `constraints.0`"),
        (WHEEL | {"states": {"x": {"sample": [-3, 3], "period": 6.28}}}, "exactly, as `2\\*pi`"),
        ({"inputs": {"u": {"bounds": [-1, 1], "delay": N}}}, "no input would act"),
        ({"inputs": {"u": {"bounds": [-1, 1], "delay": 0.5}}}, "delay"),
        ({"inputs": {"u": {"delay": 1}}}, "two bounds or `sample`"),
        (WHEEL | {"define": {"y": "x^2"}, "sensors": ["y"]}, "neither repeats"),
        (WHEEL | {"define": {"y": "2 * x"}, "parametrizations": {"a": ["y"]}}, "Use the state"),
        ({"blocks": [4, 4]}, "add up to 8"),
        ({"control_horizon": 7}, "cannot exceed"),
        ({"control_horizon": 2, "blocks": [1]}, "Keep one"),
        ({"next": {"x": "x + step * u"}}, "only in costs and constraints"),
        ({"references": {"r": {"sample": [0, 1], "preview": 7}}}, "only 6 steps ahead"),
        (
            {"references": {"r": {"sample": [0, 1], "preview": 1}}, "define": {"r_ahead1": 2}},
            "needs this name",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(change, message):
    with pytest.raises(UserError, match=message):
        system_of(posed(**change))


def test_a_system_may_keep_its_own_use_of_the_new_names():
    system = posed(
        define={"step": 0.3, "u_previous": 2},
        cost={"stage": "x^2 + step * u^2", "terminal": "u_previous * x^2"},
    )
    same(solved(system, x=1.5), *optimum(lambda u: usual(path(1.5, u), u)))
