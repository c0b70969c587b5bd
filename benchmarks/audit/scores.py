"""Comparing a controller's run with the MPC's from the same initial state."""

from dataclasses import dataclass

import numpy as np

from audit.plant import Run
from audit.problem import Problem, rows

COST_RATIO, WORST_COST_RATIO = 1.01, 1.05  # the default goal
VIOLATION = 1e-3  # as a share of a constraint's size
ARRIVED = 0.01  # as a share of each state's range


@dataclass(frozen=True)
class Comparison:
    """How a controller's run differs from the MPC's."""

    initial_point: np.ndarray
    extra: float  # the cost beyond the MPC's
    base: float  # the MPC's cost above its floor
    violation: float  # the largest, beyond the MPC's own
    constraint: str  # where that was
    arrived: bool


def unroll(problem: Problem, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Returns each step's references and parameters, and the control input before it."""
    _, p, previous = np.split(run.initial_point, [problem.nx, problem.nx + problem.ng])
    before = np.vstack([previous if problem.has_previous else run.u[0], run.u[:-1]])
    return np.tile(p, (len(run.u), 1)), before


def excesses(problem: Problem, run: Run) -> np.ndarray:
    """Returns the violations by step and constraint. A `last` constraint counts at the end."""
    p, before = unroll(problem, run)
    now, after = (rows(problem.excess, x, run.u, p, before) for x in (run.x[:-1], run.x[1:]))
    excess = np.where([constraint.on_input for constraint in problem.constraints], now, after)
    excess[:-1, [constraint.steps == "last" for constraint in problem.constraints]] = 0
    return np.where(np.isnan(excess), np.inf, np.maximum(excess, 0))


def violations(problem: Problem, run: Run) -> np.ndarray:
    """Returns the largest violation of each constraint, as a share of its size."""
    return excesses(problem, run).max(axis=0) / [
        constraint.size for constraint in problem.constraints
    ]


def cost(problem: Problem, run: Run) -> tuple[float, float]:
    """Returns the run's cost, and its floor: the cost if each step were its cheapest."""
    if not np.isfinite(run.x).all():
        return np.inf, np.inf
    p, before = unroll(problem, run)
    stage = rows(problem.stage, run.x[:-1], run.u, p)
    terminal = rows(problem.terminal, run.x[1:], run.u, p)[:, 0]
    total = stage.sum() + terminal[-1] + np.sum(problem.step_weight * (run.u - before) ** 2)
    for constraint, excess in zip(problem.constraints, excesses(problem, run).T, strict=True):
        if constraint.soft:
            total += constraint.soft * excess.sum()
    return np.inf if np.isnan(total) else total, len(stage) * stage.min() + terminal.min()


def compare(problem: Problem, run: Run, mpc_run: Run, angles: np.ndarray) -> Comparison:
    """Compares two runs of the same length. `angles` marks the states that wrap around."""
    ours, theirs = violations(problem, run), violations(problem, mpc_run)
    soft = np.array([constraint.soft is not None for constraint in problem.constraints], dtype=bool)
    beyond = np.where(soft & (theirs > VIOLATION), 0, ours - theirs)
    violation = float(beyond.max(initial=0))
    constraint = problem.constraints[beyond.argmax()].name if violation else ""
    if not np.isfinite(run.x).all():
        violation, constraint = np.inf, "the run diverges"
    paid, floor = cost(problem, mpc_run)
    extra = cost(problem, run)[0] - paid
    if violation > VIOLATION:
        extra = max(extra, 0)
    gap = run.x[-1] - mpc_run.x[-1]
    gap = np.where(angles, (gap + np.pi) % (2 * np.pi) - np.pi, gap)
    hard_bounds = ~soft & np.array(
        [constraint.kind == "state" for constraint in problem.constraints], dtype=bool
    )
    arrived = np.all(np.abs(gap) <= ARRIVED * problem.x_width) and np.all(
        beyond[hard_bounds] <= VIOLATION
    )
    return Comparison(run.initial_point, extra, paid - floor, violation, constraint, bool(arrived))
