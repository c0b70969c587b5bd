"""`riccati` and `lyapunov` stand for the whole cost beyond the horizon, step weights included.

The expected values are least-squares solutions of the same problem over a long horizon.
"""

import control
import numpy as np
import pytest
from helpers import mpc_of, system_of

from manifold_mpc.model.model import Model

A, B = np.array([[0.8, 0.3], [-0.1, 0.7]]), np.array([[0.1, 0.4], [0.5, -0.2]])
Q, R = np.diag([1.0, 0.3]), np.array([[0.05, 0.01], [0.01, 0.2]])
HORIZON, LONG = 4, 60
POINT = {"a": 1.0, "b": -0.6, "r": 0.7, "r_ahead1": 0.2}
POINT |= {"u_previous": 0.4, "v_previous": -0.3, "u_previous2": -0.5, "v_previous2": 0.2}
SLOW = {
    "states": {"x": {"sample": [-2, 2]}},
    "inputs": {"u": {"bounds": [-50, 50], "sample": [-2, 2], "step_weight": 5}},
    "previous_input": True,
    "linear": {"A": [[0.95]], "B": [[0.1]]},
    "horizon": 3,
    "cost": {"Q": [[1]], "R": [[0.001]], "terminal": "riccati"},
}


def long_horizon_optimum(terminal, weights, delays, previous_input, control_horizon=HORIZON):
    """The first inputs and the cost. With `lyapunov` the inputs are zero beyond the horizon."""
    count = LONG if terminal == "riccati" else HORIZON
    past = [[POINT[f"{name}_previous{lag}"] for name in "uv"] for lag in ("2", "")]
    root_q, root_r = np.linalg.cholesky(Q).T, np.linalg.cholesky(R).T

    def inputs(free):
        u = np.vstack([free.reshape(count, 2), np.zeros((LONG - count, 2))])
        u[control_horizon:HORIZON] = u[control_horizon - 1]
        return u

    def residuals(free):
        u, x, parts = np.vstack([past, inputs(free)]), np.array([POINT["a"], POINT["b"]]), []
        for k in range(2, LONG + 2):
            parts += [root_q @ x, root_r @ u[k]]
            if previous_input or k > 2:
                parts.append(np.sqrt(weights) * (u[k] - u[k - 1]))
            x = A @ x + B @ [u[k - delays[0], 0], u[k - delays[1], 1]]
        return np.concatenate(parts)

    offset = residuals(np.zeros(2 * count))
    jacobian = np.column_stack([residuals(each) - offset for each in np.eye(2 * count)])
    best = np.linalg.lstsq(jacobian, -offset)[0]
    return inputs(best)[0], np.sum(residuals(best) ** 2)


def plant(terminal, weights, delays, units=(1, 1), **change):
    """`units` gives the inputs in other units, for the same problem."""
    units = np.array(units, float)
    return change | {
        "states": {"a": {"sample": [-2, 3]}, "b": {"sample": [-1, 1]}},
        "inputs": {
            name: {"bounds": [-9 * unit, 14 * unit], "step_weight": weight / unit**2, "delay": lag}
            for name, weight, lag, unit in zip("uv", weights, delays, units.tolist(), strict=True)
        },
        "linear": {"A": A.tolist(), "B": (B / units).tolist()},
        "horizon": HORIZON,
        "cost": {"Q": Q.tolist(), "R": (R / np.outer(units, units)).tolist(), "terminal": terminal},
    }


@pytest.mark.parametrize("solver", ["auto", "ipopt", "fatrop"])
def test_riccati_with_a_step_weight_is_the_lqr_whose_input_is_the_change(solver):
    a, b = [[0.95, 0.1], [0, 1]], [[0.1], [1]]
    gain, to_go, _ = control.dlqr(a, b, np.diag([1, 0.001]), 5.001, [[0], [0.001]])
    with mpc_of(SLOW | {"solver": {"name": solver}}) as mpc:
        for point in np.array([[1.0, 0.0], [-0.5, 1.2]]):
            solution = mpc.solve(point)
            assert solution.policy[0] == pytest.approx(point[1] - gain @ point, abs=1e-5)
            assert solution.cost == pytest.approx(point @ to_go @ point, rel=1e-5)
    least = 1 / np.linalg.inv(to_go)[0, 0]  # over the previous input, at x = 1
    model = Model(system_of(SLOW))
    assert float(model.function("f", model.terminal_cost)(1, 0, [])) == pytest.approx(least)


@pytest.mark.parametrize("terminal", ["riccati", "lyapunov"])
@pytest.mark.parametrize(
    ("weights", "delays", "change"),
    [
        ((3, 1), (0, 0), {}),
        ((0, 2), (0, 0), {"previous_input": False}),
        ((3, 0), (0, 0), {"references": {"r": {"sample": [0, 1], "preview": 1}}}),
        ((3, 1), (0, 0), {"units": (1e-5, 1e4)}),
        ((3, 1), (0, 0), {"control_horizon": 2}),
        ((3, 1), (2, 2), {"control_horizon": 2}),
        ((0, 1), (2, 0), {}),
        ((3, 1), (0, 1), {"previous_input": False}),
    ],
)
@pytest.mark.slow
def test_the_terminal_cost_is_the_cost_beyond_the_horizon(terminal, weights, delays, change):
    change = {"previous_input": True} | change
    first, cost = long_horizon_optimum(
        terminal, weights, delays, change["previous_input"], change.get("control_horizon", HORIZON)
    )
    units = dict(zip("uv", change.get("units", (1, 1)), strict=True))
    with mpc_of(plant(terminal, weights, delays, **change)) as mpc:
        point = [POINT[name] * units.get(name[0], 1) for name in mpc.model.problem.point]
        solution = mpc.solve(np.array(point))
    assert solution.policy[0] / list(units.values()) == pytest.approx(first, abs=1e-5)
    assert solution.cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("delays", [(2, 2), (2, 0)])
def test_riccati_gives_the_infinite_horizon_optimum_with_delays_alone(delays):
    first, cost = long_horizon_optimum("riccati", (0, 0), delays, previous_input=False)
    with mpc_of(plant("riccati", (0, 0), delays)) as mpc:
        solution = mpc.solve(np.array([POINT[name] for name in mpc.model.problem.point]))
    assert solution.policy[0] == pytest.approx(first, abs=1e-5)
    assert solution.cost == pytest.approx(cost, rel=1e-5)
