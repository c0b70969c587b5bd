"""The reactor's MPC as one would write it without this project: CasADi, SciPy and do-mpc."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import LinearConstraint, minimize

from support.command_line import quietly

HORIZON, DT, SUBSTEPS = 20, 0.05, 8
# (point, the last answer or None) -> (this answer, the optimal cost, the next state)
Solver = Callable[[np.ndarray, Any], tuple[Any, float, np.ndarray]]


def rates(x: Any, u: Any) -> Any:
    rate = ca.exp(17.5 - 6000 / (300 + 100 * x[1])) * x[0]
    return ca.vertcat(1 - x[0] - rate, -x[1] + 1.6 * rate + 0.3 * (u - x[1]))


def step(x: Any, u: Any) -> Any:
    h = DT / SUBSTEPS
    for _ in range(SUBSTEPS):
        k1 = rates(x, u)
        k2 = rates(x + h / 2 * k1, u)
        k3 = rates(x + h / 2 * k2, u)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + h * k3, u))
    return x


def cost(x: Any, u: Any, r: Any) -> Any:
    return ca.sumsqr(1 - x[0, :HORIZON] - r) + 1e-6 * ca.sumsqr(ca.diff(u))


def shift(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[1:], values[-1:]])


def plain_ipopt() -> Solver:
    """Returns IPOPT on interpreted multiple shooting, warm-started by the shifted solution."""
    x, u, p = ca.SX.sym("x", 2, HORIZON + 1), ca.SX.sym("u", HORIZON), ca.SX.sym("p", 3)
    defects = [x[:, 0] - p[:2], *[x[:, k + 1] - step(x[:, k], u[k]) for k in range(HORIZON)]]
    program = {
        "x": ca.veccat(x, u),
        "p": p,
        "f": cost(x, u, p[2]),
        "g": ca.vertcat(*defects, ca.diff(u)),
    }
    quiet = {"print_time": False, "show_eval_warnings": False}
    solver = ca.nlpsol(
        "plain", "ipopt", program, quiet | {"ipopt": {"print_level": 0, "sb": "yes"}}
    )
    high = np.append(np.full(x.numel(), np.inf), np.full(HORIZON, 2.0))
    constraint_bounds = np.append(np.zeros(x.numel()), np.full(HORIZON - 1, 0.5))

    def solve(point: np.ndarray, last: Any) -> tuple[Any, float, np.ndarray]:
        states, inputs = map(
            shift, last or (np.tile(point[:2], (HORIZON + 1, 1)), np.zeros(HORIZON))
        )
        found = solver(
            x0=np.append(states, inputs),
            p=point,
            lbx=-high,
            ubx=high,
            lbg=-constraint_bounds,
            ubg=constraint_bounds,
        )
        states, inputs = np.split(found["x"].full().ravel(), [x.numel()])
        return (states.reshape(-1, 2), inputs), float(found["f"]), states[2:4]

    return solve


def slsqp() -> Solver:
    """Returns the paper's solver: single shooting, here with exact gradients and a warm start."""
    u, p = ca.SX.sym("u", HORIZON), ca.SX.sym("p", 3)
    states = [p[:2]]
    for k in range(HORIZON):
        states.append(step(states[-1], u[k]))
    value = cost(ca.horzcat(*states), u, p[2])
    function = ca.Function("cost", [u, p], [value, ca.gradient(value, u), states[1]])
    rate_constraint = LinearConstraint(np.diff(np.eye(HORIZON), axis=0), -0.5, 0.5)

    def solve(point: np.ndarray, last: Any) -> tuple[Any, float, np.ndarray]:
        def objective(inputs: np.ndarray) -> tuple[float, np.ndarray]:
            total, gradient, _ = function(inputs, point)
            return float(total), gradient.full().ravel()

        guess = np.zeros(HORIZON) if last is None else shift(last)
        options = {"ftol": 1e-9, "maxiter": 500}
        found = minimize(
            objective,
            guess,
            jac=True,
            method="SLSQP",
            bounds=[(-2, 2)] * HORIZON,
            constraints=rate_constraint,
            options=options,
        )
        return found.x, found.fun, function(found.x, point)[2].full().ravel()

    return solve


def do_mpc_controller() -> Any:
    """Returns do-mpc's MPC, with its default collocation and no rate constraints.

    Its sampler draws states only, so the reference is a state that stays constant.
    """
    with quietly():
        import do_mpc

        model = do_mpc.model.Model("continuous")
        x, u = model.set_variable("_x", "x", (3, 1)), model.set_variable("_u", "u")
        model.set_rhs("x", ca.vertcat(rates(x, u), 0))
        model.setup()
        mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, DT
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=(1 - model.x["x"][0] - model.x["x"][2]) ** 2, mterm=ca.DM(0))
        mpc.set_rterm(u=1e-6)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -2, 2
        mpc.bounds["lower", "_x", "x"], mpc.bounds["upper", "_x", "x"] = [-1, -2, 0], [2, 5, 1]
        mpc.setup()
    return mpc
