"""The MPC for discrete inputs, which tries every sequence of their values."""

import subprocess
import tempfile
from itertools import product
from pathlib import Path

import casadi as ca
import numpy as np

from audit.mpc import MPC, Plan
from audit.plant import Plant
from audit.problem import rows

TOLERANCE = 1e-7  # of a hard constraint, as a share of its size


def compiled(function: ca.Function) -> ca.Function:
    """The same function from C, as the interpreter would take hours over a whole check."""
    with tempfile.TemporaryDirectory() as folder:
        generator = ca.CodeGenerator("stage.c")
        generator.add(function)
        source, library = generator.generate(f"{folder}/"), Path(folder, "stage.so")
        subprocess.run(["cc", "-O1", "-shared", "-fPIC", "-o", library, source, "-lm"], check=True)
        return ca.external(function.name(), str(library))


class BruteForce(MPC):
    """Simulates all sequences side by side. Beside continuous inputs, IPOPT solves for each."""

    def __init__(self, plant: Plant, step: ca.Function) -> None:
        super().__init__(plant, step)
        problem = self.problem
        self.choices = np.array(list(product(*problem.values.values())))
        self.stages = None
        if len(problem.values) == problem.nu and not self.nodes:
            after = step(problem.x, problem.u, problem.p, ca.SX(0, 1))[0]
            ends = ca.SX.sym("ends", 2)
            arguments = [problem.x, problem.u, problem.p, problem.before, ends]
            result = ca.densify(ca.vertcat(self.stage_cost(after, ends), after))
            self.stages = compiled(ca.Function("stage", arguments, [result], {"cse": True}))

    def stage_cost(self, after: ca.SX, ends: ca.SX) -> ca.SX:
        """A step's cost, or infinity. `ends` says whether it is the first and the last step."""
        problem, (is_first, is_last) = self.problem, ca.vertsplit(ends)
        x, u, p = problem.x, problem.u, problem.p
        change = (u - problem.before) * (1 if problem.has_previous else 1 - is_first)
        cost = problem.stage(x, u, p) + ca.dot(problem.step_weight, change**2)
        cost += ca.if_else(is_last, problem.terminal(after, u, p), 0)
        feasible = ca.logic_all(ca.fabs(change) <= problem.max_step * (1 + TOLERANCE))
        for each in problem.constraints:
            if each.kind == "input":
                continue
            excess = problem.function(each.excess)(x if each.on_input else after, u, p)
            applies = {"all": 1, "first": is_first, "last": is_last}[each.steps]
            excess = applies * (ca.fabs(excess) if each.equality else excess)
            if each.soft is None:
                feasible = ca.logic_and(feasible, excess <= TOLERANCE * each.size)
            else:
                cost += each.soft * ca.fmax(excess, 0)
        return ca.if_else(feasible, cost, np.inf)

    def warm(self, point: np.ndarray, guess: Plan) -> Plan | None:
        return None

    def cold(self, point: np.ndarray) -> Plan | None:
        if self.stages is not None:
            return self.simulate_all(point, self.stages)
        columns = list(self.problem.values)
        places = np.add.outer(self.block * np.arange(self.problem.horizon), columns)
        return self.solve_all(point, places, self.choices[:0], None)

    def simulate_all(self, point: np.ndarray, stages: ca.Function) -> Plan | None:
        problem, count = self.problem, len(self.choices)
        x, p, before = np.hsplit(point[None], [problem.nx, problem.nx + problem.ng])
        before, cost, levels = before if before.size else self.choices[:1], np.zeros(1), []
        for k in range(problem.horizon):
            parents, u = np.arange(len(x)).repeat(count), np.tile(self.choices, (len(x), 1))
            ends = np.tile([k == 0, k == problem.horizon - 1], (len(u), 1))
            found = rows(stages, x[parents], u, p.repeat(len(u), axis=0), before[parents], ends)
            if not (kept := np.isfinite(found).all(axis=1)).any():
                return None
            cost, x, before = (cost[parents] + found[:, 0])[kept], found[kept, 1:], u[kept]
            levels.append((parents[kept], before, x))
        blocks, best = np.zeros((problem.horizon, self.block)), cost.argmin()
        for block, (parents, u, x) in zip(blocks[::-1], levels[::-1], strict=True):
            own = np.append(u[best] / problem.u_width, x[best] / problem.x_width)
            block[: len(own)], best = own, parents[best]
        return Plan(float(cost.min()), blocks.ravel(), np.empty(0), np.empty(0))

    def solve_all(
        self, point: np.ndarray, places: np.ndarray, fixed: np.ndarray, best: Plan | None
    ) -> Plan | None:
        """The better of `best` and the best plan that begins with the values `fixed`.

        In a convex problem, none beats the plan whose later inputs may take any value in between.
        """
        is_whole = len(fixed) == len(places)
        if is_whole or self.is_convex:
            bounds = {key: each.full().ravel() for key, each in self.bounds.items()}
            scaled = fixed / self.problem.u_width[list(self.problem.values)]
            for key in ("lbx", "ubx"):
                bounds[key][places[: len(fixed)]] = scaled
            plan = self.solve(self.cold_solver, point, x0=next(self.guesses(point)), **bounds)
            if plan is None or (best and plan.cost >= best.cost):
                return best
            if is_whole:
                return plan
        for choice in self.choices:
            best = self.solve_all(point, places, np.vstack([fixed, choice]), best)
        return best
