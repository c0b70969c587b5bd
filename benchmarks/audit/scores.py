"""A controller's run against the MPC's from the same start."""

from dataclasses import dataclass

import numpy as np

from audit.plant import Run
from audit.problem import Problem, rows

OVERSTEP = 1e-3  # as a share of a limit's size
ARRIVED = 0.01  # as a share of each state's range


@dataclass(frozen=True)
class Comparison:
    start: np.ndarray
    extra: float  # the cost beyond the MPC's
    base: float  # the MPC's cost above its floor
    overstep: float  # the largest, beyond the MPC's own
    limit: str  # where that was
    arrived: bool


def unroll(problem: Problem, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Each step's references and parameters, and the move before it."""
    _, p, previous = np.split(run.start, [problem.nx, problem.nx + problem.ng])
    before = np.vstack([previous if problem.has_previous else run.u[0], run.u[:-1]])
    return np.tile(p, (len(run.u), 1)), before


def excesses(problem: Problem, run: Run) -> np.ndarray:
    """By step and limit, at least 0, and infinite for NaN. A `last` limit counts at the end."""
    p, before = unroll(problem, run)
    now, after = (rows(problem.excess, x, run.u, p, before) for x in (run.x[:-1], run.x[1:]))
    excess = np.where([limit.on_move for limit in problem.limits], now, after)
    excess[:-1, [limit.steps == "last" for limit in problem.limits]] = 0
    return np.where(np.isnan(excess), np.inf, np.maximum(excess, 0))


def oversteps(problem: Problem, run: Run) -> np.ndarray:
    return excesses(problem, run).max(axis=0) / [limit.size for limit in problem.limits]


def cost(problem: Problem, run: Run) -> tuple[float, float]:
    """The run's cost, and its floor: the cost if each step were as cheap as its cheapest."""
    if not np.isfinite(run.x).all():
        return np.inf, np.inf
    p, before = unroll(problem, run)
    stage = rows(problem.stage, run.x[:-1], run.u, p)
    terminal = rows(problem.terminal, run.x[1:], run.u, p)[:, 0]
    total = stage.sum() + terminal[-1] + np.sum(problem.step_weight * (run.u - before) ** 2)
    for limit, excess in zip(problem.limits, excesses(problem, run).T, strict=True):
        if limit.soft:
            total += limit.soft * excess.sum()
    return np.inf if np.isnan(total) else total, len(stage) * stage.min() + terminal.min()


def compare(problem: Problem, run: Run, reference: Run, angles: np.ndarray) -> Comparison:
    ours, theirs = oversteps(problem, run), oversteps(problem, reference)
    soft = np.array([limit.soft is not None for limit in problem.limits], dtype=bool)
    beyond = np.where(soft & (theirs > OVERSTEP), 0, ours - theirs)
    overstep = float(beyond.max(initial=0))
    limit = problem.limits[beyond.argmax()].name if overstep else ""
    if not np.isfinite(run.x).all():
        overstep, limit = np.inf, "the run diverges"
    paid, floor = cost(problem, reference)
    extra = cost(problem, run)[0] - paid
    if overstep > OVERSTEP:
        extra = max(extra, 0)
    gap = run.x[-1] - reference.x[-1]
    gap = np.where(angles, (gap + np.pi) % (2 * np.pi) - np.pi, gap)
    walls = ~soft & np.array([limit.kind == "state" for limit in problem.limits], dtype=bool)
    arrived = np.all(np.abs(gap) <= ARRIVED * problem.x_width) and np.all(beyond[walls] <= OVERSTEP)
    return Comparison(run.start, extra, paid - floor, overstep, limit, bool(arrived))
