"""The MPC: multiple shooting in SX, solved by IPOPT."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import casadi as ca
import numpy as np

from audit.plant import Plant, rk4
from audit.problem import Constraint, Problem, rows

ACCURACY = 1e-4  # of one predicted step, as a share of a state's range
FEW_GUESSES, MOST_GUESSES = 7, 17
FAILED_GUESSES = 3  # after which a problem counts as infeasible
QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
COLD = {"print_level": 0, "sb": "yes", "max_iter": 200, "tol": 1e-8, "mu_strategy": "adaptive"}
WARM = COLD | {
    "max_iter": 100,
    "mu_strategy": "monotone",
    "mu_init": 1e-8,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
}


def radau(problem: Problem, elements: int) -> ca.Function:
    """(x, u, p, inner states) -> the next state, and the collocation's residuals."""
    slopes = ca.collocation_coeff(ca.collocation_points(3, "radau"))[0]
    inner = ca.SX.sym("inner", problem.nx, 3 * elements)
    x, residuals = problem.x, []
    for nodes in ca.horzsplit(inner, 3):
        rates = problem.model.map(3)(nodes, problem.u, problem.p)
        gaps = ca.horzcat(x, nodes) @ slopes - problem.dt / elements * rates
        residuals.append(ca.vec(ca.diag(1 / problem.x_width) @ gaps))
        x = nodes[:, -1]
    arguments = [problem.x, problem.u, problem.p, ca.vec(inner)]
    return ca.Function("radau", arguments, [x, ca.vertcat(*residuals)])


def schemes(plant: Plant) -> Iterator[ca.Function]:
    """Yields the schemes that are accurate in the sampling box, cheapest first, as `radau` does."""
    problem = plant.problem
    x, u, p = problem.x, problem.u, problem.p
    for substeps in (1, 2, 4, 8, 16) if problem.is_ode else (1,):
        step = rk4(problem, substeps) if problem.is_ode else problem.model
        if plant.error(partial(rows, step)) < ACCURACY:
            yield ca.Function("step", [x, u, p, ca.SX(0, 1)], [step(x, u, p), ca.SX(0, 1)])
    for elements in (1, 2, 3, 4, 8, 16) if problem.is_ode else ():
        ode = {"x": x, "p": ca.vertcat(u, p), "ode": problem.model(x, u, p)}
        options: dict[str, object] = {
            "number_of_finite_elements": elements,
            "interpolation_order": 3,
        }
        options["rootfinder_options"] = {"error_on_fail": False}
        solve = ca.integrator("radau", "collocation", ode, 0, problem.dt, options)

        def collocate(*at: np.ndarray, solve: ca.Function = solve) -> np.ndarray:
            return solve(x0=at[0].T, p=np.hstack(at[1:]).T)["xf"].full().T

        if plant.error(collocate) < ACCURACY:
            yield radau(problem, elements)


@dataclass(frozen=True)
class Plan:
    """A solution of the optimal control problem, with its multipliers."""

    cost: float
    values: np.ndarray
    bound_multipliers: np.ndarray
    row_multipliers: np.ndarray


class Program:
    """Variables and constraint rows in the order they are added, with their bounds."""

    def __init__(self) -> None:
        self.variables: list[ca.SX] = []
        self.rows: list[ca.SX] = []
        self.bounds: dict[str, list[float]] = {"lbx": [], "ubx": [], "lbg": [], "ubg": []}
        self.cost = ca.SX(0)

    def variable(self, bounds: np.ndarray, scale: np.ndarray) -> ca.SX:
        self.variables.append(ca.SX.sym("w", len(scale)))
        self.bounds["lbx"] += list(bounds[0] / scale)
        self.bounds["ubx"] += list(bounds[1] / scale)
        return self.variables[-1] * scale if len(scale) else self.variables[-1]

    def require(self, low: float, value: ca.SX, high: float) -> None:
        self.rows.append(value)
        self.bounds["lbg"] += [low] * value.numel()
        self.bounds["ubg"] += [high] * value.numel()

    def constrain(self, constraint: Constraint, excess: ca.SX) -> None:
        if constraint.soft is None:
            self.require(0 if constraint.equality else -np.inf, excess / constraint.size, 0)
            return
        slack = self.variable(np.array([[0], [np.inf]]), np.array([constraint.size]))
        self.cost += constraint.soft * slack
        for sign in (1, -1) if constraint.equality else (1,):
            self.require(-np.inf, (sign * excess - slack) / constraint.size, 0)


class MPC:
    """The MPC. Each step has a block of variables and one of constraint rows.

    Constraints on the `first` or the `last` step alone follow those blocks.
    """

    def __init__(self, plant: Plant, step: ca.Function) -> None:
        self.plant, self.problem = plant, plant.problem
        problem, program = self.problem, Program()
        self.nodes = step.numel_in(3) // problem.nx
        inner_scale = np.tile(problem.x_width, self.nodes)
        free = np.array([[-np.inf], [np.inf]])
        hard = [entry.get("soft") is None for entry in problem.spec["states"].values()]
        constraints = [
            (constraint, problem.function(constraint.excess))
            for constraint in problem.constraints
            if constraint.kind == "general" or constraint.soft is not None
        ]
        point = ca.SX.sym("point", problem.box.shape[1])
        x, p, before = ca.vertsplit(point, [0, problem.nx, problem.nx + problem.ng, point.numel()])
        ends = []
        for k in range(problem.horizon):
            u = program.variable(problem.u_bounds, problem.u_width)
            after = program.variable(np.where(hard, problem.x_bounds, free), problem.x_width)
            inner = program.variable(free, inner_scale)
            predicted, residuals = step(x, u, p, inner)
            program.require(0, ca.vertcat((predicted - after) / problem.x_width, residuals), 0)
            has_before = k > 0 or problem.has_previous
            change = u - before if has_before else u
            program.cost += problem.stage(x, u, p)
            if has_before:
                program.cost += ca.dot(problem.step_weight, change**2)
            for i in np.flatnonzero(np.isfinite(problem.max_step)):
                room = 1 if has_before else np.inf  # a free row keeps the blocks alike
                program.require(-room, change[int(i)] / problem.max_step[i], room)
            for constraint, function in constraints:
                excess = function(x if constraint.on_input else after, u, p)
                if constraint.steps == "all":
                    program.constrain(constraint, excess)
                elif k == {"first": 0, "last": problem.horizon - 1}[constraint.steps]:
                    ends.append((constraint, excess))
            x, before = after, u
        program.cost += problem.terminal(x, before, p)
        self.block, self.row_block = (
            len(program.bounds[key]) // problem.horizon for key in ("lbx", "lbg")
        )
        for constraint, excess in ends:
            program.constrain(constraint, excess)

        spread = sum(np.nanstd(rows(f, *problem.probes)) for f in (problem.stage, problem.terminal))
        w, g = ca.vertcat(*program.variables), ca.vertcat(*program.rows)
        # Large enough that IPOPT's absolute tolerance still resolves the cost near a steady state.
        nlp = {"x": w, "p": point, "f": program.cost * max(1, 100 / (spread or 1)), "g": g}
        self.is_convex = ca.is_linear(g, w) and ca.is_quadratic(program.cost, w)
        self.bounds = {key: ca.DM(values) for key, values in program.bounds.items()}
        self.cold_solver = ca.nlpsol("cold", "ipopt", nlp, QUIET | {"ipopt": COLD})
        derivatives = {
            option: self.cold_solver.get_function(name)
            for option, name in (("hess_lag", "nlp_hess_l"), ("jac_g", "nlp_jac_g"))
        }
        self.warm_solver = ca.nlpsol("warm", "ipopt", nlp, QUIET | derivatives | {"ipopt": WARM})

    def solve(self, solver: ca.Function, point: np.ndarray, **guess: np.ndarray) -> Plan | None:
        found = solver(p=point, **(self.bounds | guess))
        if not solver.stats()["success"]:
            return None
        return Plan(float(found["f"]), *(found[k].full().ravel() for k in ("x", "lam_x", "lam_g")))

    def first_input(self, plan: Plan) -> np.ndarray:
        problem = self.problem
        return np.clip(plan.values[: problem.nu] * problem.u_width, *problem.u_bounds)

    def defect(self, point: np.ndarray, plan: Plan, steps: int) -> float:
        """The largest error in a plan's first predictions, as a share of a state's range."""
        problem = self.problem
        blocks = plan.values[: steps * self.block].reshape(steps, -1)
        u, after, _ = np.hsplit(blocks, [problem.nu, problem.nu + problem.nx])
        x = np.vstack([point[: problem.nx], after[:-1] * problem.x_width])
        p = np.tile(point[problem.nx : problem.nx + problem.ng], (steps, 1))
        exact = self.plant.accurate(x, u * problem.u_width, p) / problem.x_width
        return float(np.nan_to_num(np.abs(exact - after), nan=np.inf).max())

    def shifted(self, plan: Plan) -> Plan:
        def shift(values: np.ndarray, block: int) -> np.ndarray:
            end = block * self.problem.horizon
            return np.concatenate([values[block:end], values[end - block :]])

        return Plan(
            plan.cost,
            shift(plan.values, self.block),
            shift(plan.bound_multipliers, self.block),
            shift(plan.row_multipliers, self.row_block),
        )

    def warm(self, point: np.ndarray, guess: Plan) -> Plan | None:
        multipliers = {"lam_x0": guess.bound_multipliers, "lam_g0": guess.row_multipliers}
        return self.solve(self.warm_solver, point, x0=guess.values, **multipliers) or self.solve(
            self.cold_solver, point, x0=guess.values
        )

    def guesses(self, point: np.ndarray) -> Iterator[np.ndarray]:
        """Standing still, then paths to the box's middle that bulge one way and the other."""
        problem, rng = self.problem, np.random.default_rng(0)
        x, time = point[: problem.nx], np.linspace(0, 1, problem.horizon + 1)[1:, None]
        middle = np.tile(problem.u_box.mean(axis=0), (problem.horizon, 1))

        def pack(states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
            known = np.hstack(
                [inputs / problem.u_width, np.tile(states / problem.x_width, 1 + self.nodes)]
            )
            blocks = np.pad(known, [(0, 0), (0, self.block - known.shape[1])]).ravel()
            return np.pad(blocks, (0, self.bounds["lbx"].numel() - blocks.size))

        yield pack(np.tile(x, (problem.horizon, 1)), middle)
        while True:
            way = np.minimum(time / rng.uniform(0.2, 0.8), 1)
            line = x + way * (problem.x_box.mean(axis=0) - x)
            bulge = np.sin(np.pi * way) * rng.uniform(-0.5, 0.5, problem.nx) * problem.x_width
            push = np.cos(np.pi * way) * rng.uniform(-0.3, 0.3, problem.nu) * problem.u_width
            for sign in (1, -1):
                yield pack(line + sign * bulge, middle + sign * push * (way < 1))

    def cold(self, point: np.ndarray) -> Plan | None:
        """The best of a few guesses, or of more if those do not end alike."""
        plans: list[Plan] = []
        for tried, guess in enumerate(self.guesses(point), 1):
            if plan := self.solve(self.cold_solver, point, x0=guess):
                plans.append(plan)
            costs = [plan.cost for plan in plans]
            alike = len(plans) == tried and np.allclose(costs, costs[0], rtol=1e-4)
            enough = (FEW_GUESSES if alike else MOST_GUESSES) if plans else FAILED_GUESSES
            if self.is_convex or tried >= enough:
                break
        return min(plans, key=lambda plan: plan.cost, default=None)

    def improved(self, point: np.ndarray, plan: Plan, turn: int) -> Plan:
        """The plan, or a clearly better one from this turn's pair of guesses."""
        for guess in (
            () if self.is_convex else islice(self.guesses(point), 2 * turn - 1, 2 * turn + 1)
        ):
            other = self.solve(self.cold_solver, point, x0=guess)
            if other and other.cost < plan.cost - 1e-4 * abs(plan.cost) - 1e-6:
                plan = other
        return plan
