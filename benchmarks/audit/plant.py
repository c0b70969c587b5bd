"""The plant: accurate through SciPy, or quick through RK4, and a controller's runs on it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.integrate import ODEintWarning, odeint

from audit.problem import Problem, rows

Controller = Callable[[np.ndarray], np.ndarray]  # rows of points -> rows of control inputs
Step = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # rows of x, u, p -> next x


@dataclass(frozen=True)
class Run:
    """A closed-loop trajectory."""

    initial_point: np.ndarray  # a point
    x: np.ndarray  # (steps + 1, states); NaN once the run is lost
    u: np.ndarray  # (steps, inputs)

    def first(self, steps: int) -> "Run":
        return Run(self.initial_point, self.x[: steps + 1], self.u[:steps])


def rk4(problem: Problem, substeps: int) -> ca.Function:
    x, h = problem.x, problem.dt / substeps
    for _ in range(substeps):
        k1 = problem.model(x, problem.u, problem.p)
        k2 = problem.model(x + h / 2 * k1, problem.u, problem.p)
        k3 = problem.model(x + h / 2 * k2, problem.u, problem.p)
        k4 = problem.model(x + h * k3, problem.u, problem.p)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return problem.function(x)


class Plant:
    """Simulates a problem's model."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def accurate(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """LSODA, a row at a time. NaN where it gives up."""
        problem = self.problem
        if not problem.is_ode:
            return rows(problem.model, x, u, p)
        state, held_input, given, rate = map(
            np.zeros, (problem.nx, problem.nu, problem.ng, problem.nx)
        )
        buffer, evaluate = problem.model.buffer()
        for index, array in enumerate((state, held_input, given)):
            if array.size:
                buffer.set_arg(index, array.data)
        buffer.set_res(0, rate.data)

        def rates(at: np.ndarray, _time: float) -> np.ndarray:
            state[:] = at
            evaluate()
            return rate

        result, times = np.full(x.shape, np.nan), [0, problem.dt]
        tolerances = {"rtol": 1e-10, "atol": 1e-11 * problem.x_width, "mxstep": 5000}
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            for i in range(len(x)):
                held_input[:], given[:] = u[i], p[i]
                try:
                    result[i] = odeint(rates, x[i], times, **tolerances)[1]
                except ODEintWarning:
                    continue
        return result

    def error(self, step: Step) -> float:
        """A scheme's largest error over one sample, as a share of a state's range."""
        probes = [values[:50] for values in self.problem.probes]
        exact = self.accurate(*probes)
        errors = np.abs(step(*probes) - exact) / self.problem.x_width
        return float(np.nan_to_num(errors[np.isfinite(exact)], nan=np.inf).max())

    @cached_property
    def quick(self) -> Step:
        """RK4 within 1e-6 of the accurate plant, if there is one."""
        for substeps in (2**i for i in range(10) if self.problem.is_ode):
            function = rk4(self.problem, substeps)
            if self.error(step := lambda *at, f=function: rows(f, *at)) < 1e-6:
                return step
        return self.accurate

    def run(
        self, controller: Controller, initial_points: np.ndarray, steps: int, step: Step
    ) -> list[Run]:
        problem = self.problem
        x = np.full((len(initial_points), steps + 1, problem.nx), np.nan)
        u = np.full((len(initial_points), steps, problem.nu), np.nan)
        x[:, 0], p, before = np.hsplit(initial_points.copy(), [problem.nx, problem.nx + problem.ng])
        live = np.arange(len(initial_points))
        for k in range(steps):
            if not live.size:
                break
            u[live, k] = controller(np.hstack([x[live, k], p[live], before[live]]))
            live = live[np.isfinite(u[live, k]).all(axis=1)]
            after = step(x[live, k], u[live, k], p[live])
            kept = ~problem.is_lost(after)
            live = live[kept]
            x[live, k + 1] = after[kept]
            if problem.has_previous:
                before = u[:, k]
        return [Run(*parts) for parts in zip(initial_points, x, u, strict=True)]
