"""The constraint back-off in the MPC, the projection and the cost evaluator."""

import numpy as np
import pytest
from helpers import mpc_of, system_of

from manifold_mpc.errors import UserError
from manifold_mpc.model.model import Model
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.synthesis.input_set import build_input_set

# x+ = x + u is drawn towards 2, beyond its bound of 1. The input moves it by 0.1 at most.
STATE = {"sample": [0, 1], "bounds": [None, 1]}
PUSHED = {
    "states": {"x": STATE | {"back_off": 0.25}},
    "inputs": {"u": {"bounds": [-0.1, 0.1]}},
    "next": {"x": "x + u"},
    "horizon": 4,
    "cost": {"stage": "(x - 2)^2 + 0.01 * u^2", "terminal": "(x - 2)^2"},
}
AS_CONSTRAINT = {
    "states": {"x": {"sample": [0, 1]}},
    "constraints": [{"expression": "10 * x <= 10", "back_off": 2.5}],
}


@pytest.mark.parametrize("solver", ["auto", "ipopt", "fatrop"])
@pytest.mark.parametrize("change", [{}, AS_CONSTRAINT])
def test_the_mpc_keeps_the_back_off_and_returns_to_it(solver, change):
    with mpc_of(PUSHED | change | {"solver": {"name": solver}}) as mpc:
        inside, between, beyond = (mpc.solve(np.array([x])) for x in (0.6, 0.98, 1.2))
    assert inside.states[:, 0] == pytest.approx([0.6, 0.7, 0.75, 0.75, 0.75], abs=1e-6)
    assert between.states[:, 0] == pytest.approx([0.98, 0.88, 0.78, 0.75, 0.75], abs=1e-6)
    assert beyond.status == "infeasible"


def test_the_projection_keeps_the_back_off():
    input_set, _ = build_input_set(Model(system_of(PUSHED)), ["x"])
    x, limit = np.array([[0.7], [0.98]]), np.array([0.1])
    u, _ = input_set.project(x, np.full((2, 1), 0.1), low=-limit, high=limit)
    assert u[:, 0] == pytest.approx([0.05, -0.1], abs=1e-6)


def test_violations_count_from_the_limit_and_slack_penalties_from_the_back_off():
    system = system_of(PUSHED | {"states": {"x": STATE | {"back_off": 0.25, "soft": 2}}})
    run = Trajectory(np.array([[[0.9], [1.0], [1.1]]]), np.full((1, 2, 1), 0.1))
    cost = CostEvaluator(Model(system))(run.x[:, 0], np.empty((1, 1, 0)), run)
    assert cost.peak_violations[0] == pytest.approx([0.1])
    assert cost.slack_penalties[0] == pytest.approx(2 * (0.25 + 0.35))


def test_a_system_takes_other_back_offs_by_constraint():
    system = system_of(PUSHED | {"constraints": ["-1 <= x + u <= 3"]})
    assert system.back_offs == {("states", "x"): 0.25, ("constraints", 0): None}
    assert Model(system.with_back_offs({("constraints", 0): 1})).back_offs.tolist() == [0.25, 1, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": {"x": {"sample": [0, 1], "back_off": 1}}}, "needs `bounds`"),
        ({"states": {"x": STATE | {"back_off": -1}}}, "back_off"),
        ({"states": {"x": STATE | {"bounds": [0, 1], "back_off": 0.5}}}, "below 0.5"),
        ({"constraints": [{"expression": "1 <= x + u <= 5", "back_off": 3}]}, "below 2"),
        ({"constraints": [{"expression": "u == 0", "back_off": 1}]}, "only to inequalities"),
        ({"states": {"x": STATE | {"between_samples": True}}}, "discrete time"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(change, message):
    with pytest.raises(UserError, match=message):
        Model(system_of(PUSHED | change))
