"""Refusing a problem with discrete inputs that would take too long, and finding a size to suit."""

import math
import time

from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import ConfigError
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.ocp.choices import count_sequences
from manifold_mpc.mpc.preparation import choose_scheme
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.seeds import generator

_MAX_HOURS = 6  # of one core, for the solves of a run
_SUGGESTED_HOURS = 1
_SOLVES, _SECONDS = 12, 2.0  # that are timed for each size
_TIME_LIMIT = 10.0  # of one of them; a shorter one would send every solver to a child process
_MAX_DECISIONS = 48  # binary ones; no larger size is worth a try
_SHRINK = 0.7  # from one size to the next


def refuse_if_too_large(problem: Problem, solves: float) -> None:
    """Raises ConfigError, with a horizon that would do, if so many solves would take too long."""
    with _mpc(problem) as mpc:
        hours, steps = solves * _seconds_per_solve(mpc) / 3600, sum(mpc.nlp.free_stages)
        sequences = count_sequences(mpc.nlp)
    if hours <= _MAX_HOURS:
        return
    remedy = "Lower `stress` and `sampling`, or simplify the model."
    steps = min(steps, math.ceil(_MAX_DECISIONS * steps / math.log2(min(sequences, 1e300))))
    while steps := int(_SHRINK * steps):
        with _mpc(problem.model_copy(update={"control_horizon": steps, "blocks": None})) as shorter:
            if solves * _seconds_per_solve(shorter) / 3600 <= _SUGGESTED_HOURS:
                remedy = (
                    f"{steps} step(s) would do: write `horizon: {steps}`, or keep the horizon and "
                    f"use `control_horizon: {steps}` or {steps} `blocks`."
                )
                break
    raise ConfigError(
        ("horizon",),
        f"the discrete inputs have {sequences:.2g} sequences, and {mpc.solver.label} would take "
        f"{hours:,.0f} hours or more of one "
        f"core for the {round(solves, -3):,.0f} solves of a run. The limit is {_MAX_HOURS} hours. "
        f"{remedy}",
    )


def describe_solver(mpc: MPC) -> str:
    """Says how the discrete inputs are chosen, and whether the optimum is proven."""
    proof = "which proves each optimum"
    if not mpc.solver.proves_optimum:
        proof = "whose optimum is not proven, as the problem may not be convex"
    return (
        f"the discrete inputs have {count_sequences(mpc.nlp):,.10g} sequences; they are searched "
        f"by {mpc.solver.label}, {proof}"
    )


def _mpc(problem: Problem) -> MPC:
    solver = problem.solver.model_copy(update={"time_limit": _TIME_LIMIT})
    model = Model(problem.model_copy(update={"solver": solver}))
    return MPC(model, choose_scheme(model, pilots=0))


def _seconds_per_solve(mpc: MPC) -> float:
    """Returns the mean time of a solve, from random initial states and the states that follow."""
    points = mpc.model.draw(generator(0), _SOLVES)
    mpc.optima(points[:1])  # which compiles
    began, point = time.perf_counter(), points[0]
    for count in range(1, _SOLVES + 1):
        solution = mpc.solve(point)
        if time.perf_counter() - began > _SECONDS:
            break
        if solution.solved and count % 3:
            p = mpc.model.split(point)[1]
            point = mpc.model.join(solution.states[-1], p, solution.policy[-1])
        else:
            point = points[count % _SOLVES]
    return (time.perf_counter() - began) / count
