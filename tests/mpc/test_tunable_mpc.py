"""Tunable constants in the config and in the MPC, against LQR gains and SciPy's solvers."""

import casadi as ca
import numpy as np
import pytest
from helpers import mpc_of, system_of
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import LinearConstraint, minimize

from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import UserError
from manifold_mpc.features.conditioning import condition
from manifold_mpc.model.model import Model
from manifold_mpc.model.set_points import set_points
from manifold_mpc.policies.sampling import Shard
from manifold_mpc.runtime.layers import apply

A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])
CART = {
    "states": {"x": {"sample": [-1, 1]}, "v": {"sample": [-1, 1]}},
    "inputs": {"u": {"sample": [-5, 5]}},
    "linear": {"A": A.tolist(), "B": B.tolist()},
    "horizon": 4,
    "define": {"effort": 0.1, "weight": "2 * effort"},
    "tunable": {"effort": ["effort / 10", 10]},
    "cost": {"Q": [[1, 0], [0, 0.5]], "R": "weight", "terminal": "riccati"},
}
Q = np.diag([1, 0.5])
LIMITED = CART | {
    "states": {"x": {"sample": [-1, 1]}, "v": {"sample": [-1, 1], "bounds": ["-v_max", 2]}},
    "inputs": {"u": {"bounds": ["-sqrt(power)", 3]}},
    "define": {"effort": 0.1, "v_max": 0.5, "power": 2},
    "tunable": {"effort": [0.01, 1], "v_max": [0.3, 1], "power": [1, 4]},
    "cost": {"stage": "9 * x^2 + effort * u^2", "terminal": "9 * x^2"},
}


def lqr_gain(a, b, q, r, cross=None):
    p = solve_discrete_are(a, b, q, r, s=cross)
    return np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a + (0 if cross is None else cross.T))


def test_a_tunable_weight_gives_the_lqr_of_each_value_by_daqp():
    with mpc_of(CART) as mpc:
        assert mpc.solver_name == "daqp"
        for effort in (0.01, 0.07, 1.3, 10):
            gain = lqr_gain(A, B, Q, np.array([[2 * effort]]))
            solution = mpc.solve(np.array([0.7, -0.2, effort]))
            assert solution.policy[0] == pytest.approx(-gain @ [0.7, -0.2], rel=1e-7)


def test_a_tunable_step_weight_gives_the_lqr_of_the_augmented_plant():
    inputs = {"u": {"sample": [-5, 5], "step_weight": "effort"}}
    cost = {"Q": Q.tolist(), "terminal": "riccati"}
    a, b = np.pad(A, (0, 1)), np.vstack([B, 1])
    with mpc_of(CART | {"inputs": inputs, "cost": cost, "previous_input": True}) as mpc:
        for w in (0.01, 0.5, 10):
            q, cross = np.diag([1, 0.5, w]), np.array([[0], [0], [-w]])
            gain = lqr_gain(a, b, q, np.array([[w]]), cross)
            solution = mpc.solve(np.array([0.7, -0.2, w, 1.5]))
            assert solution.policy[0] == pytest.approx(-gain @ [0.7, -0.2, 1.5], rel=1e-7)


def test_a_lyapunov_terminal_cost_follows_the_weights():
    linear = {"A": (0.9 * A).tolist(), "B": B.tolist()}
    cost = {"Q": [["effort", 0], [0, 1]], "terminal": "lyapunov"}
    model = Model(system_of(CART | {"linear": linear, "cost": cost}))
    x, p = np.array([1, -2]), solve_discrete_lyapunov(0.9 * A.T, np.diag([0.03, 1]))
    assert float(model.function("end", model.terminal_cost)(x, 0, 0.03)) == pytest.approx(x @ p @ x)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_tunable_bounds_give_scipys_optimum(solver):
    start, powers = np.array([0.9, -0.1]), [np.linalg.matrix_power(A, k) for k in range(5)]
    free = np.array([powers[k + 1] @ start for k in range(4)])
    forced = np.array([[powers[k - j] @ B[:, 0] * (j <= k) for j in range(4)] for k in range(4)])
    with mpc_of(LIMITED | {"solver": {"name": solver, "compile": False}}) as mpc:
        for effort, v_max, power in [(0.01, 0.3, 4), (0.02, 0.6, 1.44), (1, 1, 1)]:
            expected = minimize(
                lambda u, w=effort: 9 * np.sum((free[:, 0] + forced[..., 0] @ u) ** 2) + w * u @ u,
                np.zeros(4),
                method="SLSQP",
                bounds=[(-np.sqrt(power), 3)] * 4,
                constraints=LinearConstraint(forced[..., 1], lb=-v_max - free[:, 1]),
                tol=1e-13,
            )
            policy = mpc.solve(np.array([*start, effort, v_max, power])).policy[:, 0]
            assert policy == pytest.approx(expected.x, abs=1e-4)
            assert policy.min() >= -np.sqrt(power)


def test_a_dump_keeps_what_is_tunable():
    problem = system_of(LIMITED).problem()
    again = Problem.model_validate_json(problem.model_dump_json())
    assert again.default_tuning == {"effort": 0.1, "v_max": 0.5, "power": 2}
    assert Model(again).bounds_at(np.array([1, 0.4, 2.25]))[1:] == [(-0.4, 2), (-1.5, 3)]
    assert again.inputs["u"].usual == (-2, 3)


def test_the_true_plant_has_its_uncertain_constants_last():
    linear = {"A": A.tolist(), "B": [[0.02], ["gain"]]}
    define = LIMITED["define"] | {"gain": 0.2}
    uncertain = {"gain": [0.1, 0.3]}
    system = system_of(LIMITED | {"linear": linear, "define": define, "uncertain": uncertain})
    plant = Problem.model_validate_json(system.true_plant().model_dump_json())
    assert list(plant.given) == ["effort", "v_max", "power", "gain"]


@pytest.mark.parametrize(
    "stage", ["effort * (x - r)^2", "(x - r)^2 / effort", "((x - r) / weight)^2 + effort * u^2"]
)
def test_a_tunable_weight_leaves_a_set_point(stage):
    changes = {"references": {"r": {"sample": [0, 1]}}, "cost": {"stage": stage}}
    model = Model(system_of(CART | changes))
    error = ca.Function("error", [model.x, model.p], [set_points(model)["r"]])
    assert float(error([0.9, 0], [0.2, 3])) == pytest.approx(0.7)


def test_draws_cover_each_range_on_its_own_scale_and_networks_see_the_logarithm():
    model = Model(system_of(LIMITED))
    drawn = model.draw(np.random.default_rng(0), 2048)
    for points in (drawn, Shard(0, "train", 0, 2048, steps=1).initial_states(model)):
        assert points[:, 2:].min(axis=0).tolist() == [0.01, 0.3, 1]
        assert points[:, 2:].max(axis=0).tolist() == [1, 1, 4]
        assert np.median(points[:, 2:], axis=0) == pytest.approx([0.1, 0.65, 2.5], rel=0.15)
    features = np.column_stack([apply(condition(drawn), drawn), np.ones(len(drawn))])
    logarithm = np.log(drawn[:, 2])
    assert features @ np.linalg.lstsq(features, logarithm)[0] == pytest.approx(logarithm, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tunable": {"efort": [0, 1]}}, "efort.*effort"),
        ({"tunable": {"effort": [1, 2]}}, "the default, 0.1, is not in this range"),
        ({"define": {"effort": "x", "weight": 1}, "tunable": {"effort": [0, 1]}}, "not a constant"),
        ({"cost": {"stage": "x^2"}}, "tunable.effort.*no effect"),
        ({"dt": "weight"}, "dt.*effort is `tunable`"),
        ({"inputs": {"u": {"max_step": "weight"}}}, "max_step.*effort is `tunable`"),
        ({"linear": {"A": A.tolist(), "B": [[0], ["effort"]]}}, "linear.B.*effort is `tunable`"),
        ({"inputs": {"u": {"bounds": ["effort", 1]}}}, "bounds cross"),
        ({"inputs": {"u": {"bounds": [-9, "sqrt(1 - effort)"]}}}, "not finite within"),
        ({"inputs": {"u": {"step_weight": "1 - effort"}}}, "negative within"),
        (
            {"constraints": [{"expression": "-effort <= v <= effort", "back_off": 0.05}]},
            "the two limits are 0.02 apart",
        ),
        ({"uncertain": {"effort": [0, 1]}}, "must know its `tunable`"),
        (
            {"linear": None, "next": {"x": "v", "v": "weight * u"}, "cost": {"R": "effort"}},
            "next.v.*depends on effort",
        ),
        (
            {"define": {"effort": 0.1, "weight": 1, "y": "effort * x"}, "sensors": ["y"]},
            "sensors.y.*depends on effort",
        ),
    ],
)
def test_a_misplaced_tunable_constant_is_refused_by_name(changes, message):
    with pytest.raises(UserError, match=f"(?s){message}"):
        system_of(CART | changes)
