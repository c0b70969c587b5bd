"""examples/rod.yaml and examples/tubular.yaml written out again, for do-mpc and SciPy."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from support.command_line import quietly

DT, HORIZON = 0.1, 12


def _with_ends(first: Any, values: Any) -> tuple[Any, Any]:
    """The second and the backward differences. Nothing flows out of the last node."""
    padded = ca.vertcat(first, values, values[-1])
    return ca.diff(padded, 2), ca.diff(padded)[:-1]


class Pde:
    """A discretized PDE with two control inputs and one reference."""

    names: list[str]
    inputs: tuple[float, float]
    warm_up: tuple[float, float]
    warm_steps = 2
    references: tuple[float, float]
    upper_bounds: np.ndarray
    rates: Callable[[Any, Any], Any]
    cost: Callable[[Any, Any, Any], Any]
    profile: Callable[[np.random.Generator], np.ndarray]

    def plant(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Returns the map from a state and a control input to the next state, by LSODA."""
        x, u = ca.SX.sym("x", len(self.names)), ca.SX.sym("u", 2)
        f = ca.Function("f", [x, u], [self.rates(x, u)])
        jacobian = ca.Function("jacobian", [x, u], [ca.jacobian(self.rates(x, u), x)])
        return lambda x, u: solve_ivp(
            lambda _, x: f(x, u).full().ravel(),
            (0, DT),
            x,
            "LSODA",
            jac=lambda _, x: jacobian(x, u).full(),
            rtol=1e-7,
            atol=1e-9,
        ).y[:, -1]

    def initial_points(self, count: int) -> np.ndarray:
        """Returns random rows of an initial state followed by the reference."""
        rng, plant, rows = np.random.default_rng(58_213), self.plant(), []
        for _ in range(count):
            x, u = self.profile(rng), rng.uniform(*self.warm_up, (2, 2))
            for step in range(self.warm_steps):
                x = plant(x, u[step * rng.integers(2)])
            rows.append([*x, rng.uniform(*self.references)])
        return np.array(rows)

    def do_mpc(self) -> Callable[[np.ndarray, bool], np.ndarray]:
        """Returns do-mpc's control law, with its default collocation.

        The law takes a point and whether a run begins there, and gives NaN if the solver fails.
        """
        with quietly():
            import do_mpc

            model = do_mpc.model.Model("continuous")
            x = model.set_variable("_x", "x", (len(self.names), 1))
            u, r = model.set_variable("_u", "u", (2, 1)), model.set_variable("_p", "r")
            model.set_rhs("x", self.rates(x, u))
            model.setup()
            mpc = do_mpc.controller.MPC(model)
            mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, DT
            mpc.settings.cons_check_colloc_points, mpc.settings.use_terminal_bounds = False, True
            mpc.settings.supress_ipopt_output()
            mpc.set_objective(lterm=self.cost(x, u, r), mterm=ca.DM(0))
            mpc.set_rterm(u=0)
            mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = self.inputs
            mpc.bounds["upper", "_x", "x"] = self.upper_bounds
            given = mpc.get_p_template(1)
            mpc.set_p_fun(lambda _: given)
            mpc.setup()

        def control_input(point: np.ndarray, begins: bool) -> np.ndarray:
            given["_p", 0] = point[-1]
            if begins:
                mpc.x0 = point[:-1]
                mpc.set_initial_guess()
            found = mpc.make_step(point[:-1]).ravel()
            return found if mpc.solver_stats["success"] else found * np.nan

        return control_input


class Rod(Pde):
    """The heated rod on n nodes. `middle` is the share of it that follows the set point."""

    inputs = (0, 1)
    warm_up = (0, 1)
    references = (0.3, 0.7)

    def __init__(self, n: int = 40, middle: float = 0.3) -> None:
        self.names, self.upper_bounds = [f"T{i}" for i in range(n)], np.full(n, 0.9)
        self._z = (np.arange(n) + 0.5) / n
        self._middle = np.flatnonzero(np.abs(self._z - 0.5) < middle / 2).tolist()

    def rates(self, x: Any, u: Any) -> Any:
        heaters = 4 * np.exp(-(((self._z[:, None] - [0.25, 0.72]) / 0.08) ** 2))
        conduction = 0.05 * len(self._z) ** 2 * _with_ends(x[0], x)[0]
        return conduction + ca.DM(heaters) @ u - 0.3 * x - 0.05 * ((1 + x) ** 4 - 1)

    def cost(self, x: Any, u: Any, r: Any) -> Any:
        return ca.sumsqr(x[self._middle] - r) / len(self._middle) + 0.01 * ca.sumsqr(u)

    def profile(self, rng: np.random.Generator) -> np.ndarray:
        sizes = rng.uniform([0.2, -0.15, -0.08], [0.55, 0.15, 0.08])
        return sizes @ np.cos(np.pi * np.outer(range(3), self._z))


class Tubular(Pde):
    """The tubular reactor, with a concentration and a temperature at each of 20 nodes."""

    inputs = (-0.1, 0.15)
    warm_up = (-0.1, 0.1)
    references = (0.55, 0.78)
    names = [f"{name}{i}" for name in "CT" for i in range(20)]
    upper_bounds = np.repeat([np.inf, 0.14], 20)
    warm_steps = 1

    def rates(self, x: Any, u: Any) -> Any:
        c, t, jacket = x[:20], x[20:], u[[0] * 10 + [1] * 10]
        rate = 0.8 * c * ca.exp(10 * t / (1 + t))
        carried = [20 * (bend - step) for bend, step in (_with_ends(1, c), _with_ends(0, t))]
        return ca.vertcat(carried[0] - rate, carried[1] + rate / 2 + 5 * (jacket - t))

    def cost(self, x: Any, u: Any, r: Any) -> Any:
        return (1 - x[19] - r) ** 2 + 0.4 * ca.sumsqr(u)

    def profile(self, rng: np.random.Generator) -> np.ndarray:
        z = (np.arange(20) + 0.5) / 20
        return np.append(np.exp(-rng.uniform(0.6, 1.5) * z), rng.uniform(0, 0.07) * np.sin(2.5 * z))
