"""Every solver against optima that are known in closed form or from independent solvers."""

import time

import numpy as np
import pandas as pd
import pytest
from helpers import CART, DATA, SCALAR, mpc_of, system_of
from scipy.optimize import minimize

from manifold_mpc.mpc.preparation import open_mpc, prepare
from manifold_mpc.mpc.solvers.daqp import Daqp
from manifold_mpc.mpc.solvers.ipopt import Ipopt

each_solver = pytest.mark.parametrize("solver", ["auto", "ipopt", "fatrop"])


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.slow
def test_the_reactor_matches_the_reference(tmp_path, solver):
    system, files = (
        system_of({"solver": {"name": solver}}, "cstr"),
        (tmp_path / "a.json", tmp_path / "b.so"),
    )
    prepare(system, *files)
    with open_mpc(system, *files) as mpc:
        for row in pd.read_csv(DATA / "cstr.csv").itertuples():
            solution = mpc.solve(np.array([row.C_A, row.T_r, row.r]))
            assert solution.cost == pytest.approx(row.cost, abs=1e-4)
            assert solution.policy[0, 0] == pytest.approx(row.T_c_0, abs=0.02)
            assert np.abs(solution.policy).max() <= 2
            assert np.abs(np.diff(solution.policy, axis=0)).max() <= 0.5 + 1e-6


@each_solver
@pytest.mark.slow
def test_the_linear_problems_match_the_reference(solver):
    for name, rows in pd.read_csv(DATA / "linear.csv").groupby("system"):
        with mpc_of({"solver": {"name": solver}}, name) as mpc:
            inputs = [mpc.solve(x).policy[0, 0] for x in rows[["x1", "x2"]].to_numpy()]
        assert inputs == pytest.approx(rows["u_0"].to_numpy(), abs=1e-4)


def test_horizon_two_gives_the_corrigendums_gain():
    with mpc_of({"horizon": 2}, "bemporad") as mpc:
        gain = [mpc.solve(0.1 * x).policy[0, 0] / 0.1 for x in np.eye(2)]
    assert gain == pytest.approx([-6.8355, -6.8585], abs=2e-4)


LIMITED = {"u": {"bounds": [-5, 5], "max_step": 0.1}}


@each_solver
@pytest.mark.parametrize(
    ("change", "point", "policy", "cost"),
    [
        ({}, [1], [-0.5], 1.5),
        ({"inputs": {"u": {}}}, [1], [-0.5], 1.5),
        ({"states": {"x": {"sample": [-1, 1], "bounds": [None, 0.2]}}}, [1], [-0.8], 1.68),
        # u^2 + (1 + u)^2 + 0.4 (0.8 + u) is least at u = -0.6
        (
            {"states": {"x": {"sample": [-1, 1], "bounds": [None, 0.2], "soft": 0.4}}},
            [1],
            [-0.6],
            1.6,
        ),
        ({"constraints": [{"expression": "x <= 0.2", "soft": 100}]}, [1], [-0.8], 1.68),
        ({"constraints": [{"expression": "u == 0", "soft": 1}]}, [1], [-0.25], 1.875),
        ({"constraints": [{"expression": "u >= -0.1 * x"}]}, [1], [-0.1], 1.82),
        (
            {"horizon": 2, "constraints": [{"expression": "x == 0", "steps": "last"}]},
            [1],
            [-2 / 3, -1 / 3],
            5 / 3,
        ),
        (
            {"horizon": 2, "constraints": [{"expression": "u >= 0", "steps": "first"}]},
            [1],
            [0, -0.5],
            2.5,
        ),
        ({"inputs": LIMITED}, [1], [-0.5], 1.5),
        ({"inputs": LIMITED, "previous_input": True}, [1, 0], [-0.1], 1.82),
        (
            {"inputs": {"u": {"bounds": [-5, 5], "step_weight": 2}}, "previous_input": True},
            [1, 1],
            [0.25],
            3.75,
        ),
        ({"parameters": {"d": {"sample": [0, 1]}}, "next": {"x": "x + u + d"}}, [1, 1], [-1], 3),
        ({"cost": {"stage": "u^2 - 10", "terminal": "-4 * x"}}, [1], [2], -18),
    ],
)
@pytest.mark.slow
def test_problems_solved_by_hand(solver, change, point, policy, cost):
    with mpc_of(SCALAR | change | {"solver": {"name": solver}}) as mpc:
        solution = mpc.solve(np.array(point, float))
    assert solution.policy[:, 0] == pytest.approx(policy, abs=1e-5)
    assert solution.cost == pytest.approx(cost, abs=1e-5)


def test_the_riccati_terminal_cost_gives_the_infinite_horizon_gain():
    linear = {
        "next": None,
        "linear": {"A": 1, "B": 1},
        "cost": {"Q": 1, "R": 1, "terminal": "riccati"},
    }
    with mpc_of(SCALAR | linear) as mpc:
        assert mpc.solve(np.ones(1)).policy[0, 0] == pytest.approx((1 - 5**0.5) / 2, abs=1e-6)


@each_solver
def test_physical_units_and_two_inputs_against_slsqp(solver):
    system = {
        "states": {"T": {"sample": [300, 400]}},
        "inputs": {"flow": {"bounds": [0, 2e-4]}, "duty": {"bounds": [0, 2e6], "max_step": 2e5}},
        "next": {"T": "T + 1e-5 * duty - 1e3 * flow * (T - 290)"},
        "horizon": 4,
        "cost": {"stage": "1e-8 * ((T - 370)^2 + (1e5 * flow - 8)^2 + (1e-5 * duty)^2)"},
        "solver": {"name": solver},
    }

    def cost(v):
        total, temperature = 0, 320
        for flow, duty in v.reshape(4, 2):
            total += (temperature - 370) ** 2 + (flow - 8) ** 2 + duty**2
            temperature += duty - 0.01 * flow * (temperature - 290)
        return total / 1e3

    steps = {"type": "ineq", "fun": lambda v: np.append(2 - np.diff(v[1::2]), 2 + np.diff(v[1::2]))}
    best = minimize(cost, np.ones(8), bounds=[(0, 20)] * 8, constraints=steps, tol=1e-13)
    with mpc_of(system) as mpc:
        assert (mpc.solve(np.array([320.0])).policy * [1e5, 1e-5]).ravel() == pytest.approx(
            best.x, abs=2e-3
        )


@each_solver
def test_an_infeasible_initial_state_is_named_and_has_no_policy(solver):
    with mpc_of(CART | {"solver": {"name": solver}}) as mpc:
        solution = mpc.solve(np.array([4.0, 2.0]))  # stopping from 2 takes a distance of 2
        assert solution.status == "infeasible"
        assert np.isnan(solution.policy).all()
        assert mpc.solve(np.array([2.9, 2.0])).solved


@pytest.mark.slow
def test_a_solve_that_never_ends_is_cut_off_and_the_next_one_works(monkeypatch):
    solve = Daqp.solve

    def stuck_when_positive(self, parameter, guess):
        while parameter[0] > 0:
            time.sleep(0.01)
        return solve(self, parameter, guess)

    for solver in (Daqp, Ipopt):
        monkeypatch.setattr(solver, "solve", stuck_when_positive)
    with mpc_of(SCALAR | {"solver": {"time_limit": 0.3}}) as mpc:
        assert mpc.solve(np.ones(1)).status == "cut off after 0.3 s"
        assert mpc.solve(-np.ones(1)).policy[0, 0] == pytest.approx(0.5)


@each_solver
def test_a_bad_guess_is_retried(solver):
    with mpc_of(SCALAR | {"solver": {"name": solver}}) as mpc:
        guess = mpc.from_policy(np.ones(1), np.full((1, 1), np.nan))
        assert mpc.solve(np.ones(1), guess).policy[0, 0] == pytest.approx(-0.5)


def test_results_are_the_same_without_a_compiler(tmp_path, monkeypatch):
    system = system_of(SCALAR | {"next": None, "ode": {"x": "sin(x) + u"}, "dt": 0.2, "horizon": 5})
    policies, files = [], (tmp_path / "a.json", tmp_path / "b.so")
    for compiler, note in (("cc", False), ("absent-compiler", True)):
        monkeypatch.setenv("CC", compiler)
        prepare(system, *files)
        assert ("no C compiler" in files[0].read_text()) == note
        with open_mpc(system, *files) as mpc:
            policies.append(mpc.solve(np.ones(1)).policy)
    assert policies[0] == pytest.approx(policies[1], abs=1e-8)  # the solvers' tolerance
