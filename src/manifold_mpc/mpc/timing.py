"""Measuring the time of a solve, for comparison with an explicit controller.

These times are only reported. No choice of a solver depends on them.
"""

import tempfile
from functools import lru_cache
from pathlib import Path

import daqp
import numpy as np

from manifold_mpc.compiler import CompilerError, output_of, render_c
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.ocp.condensing import Condensed
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.mpc.solvers.daqp import Daqp

_UNBOUNDED = 1e30  # DAQP's infinity


def exact_seconds(mpc: MPC, points: np.ndarray) -> np.ndarray:
    """Returns the time of a convex QP's solve at each point, in C and with the set-up done.

    It is the sum of two measurements. DAQP's own clock covers only its search, which is empty
    where no constraint is active. A small C program times the rest, one call at a time as for a
    controller: computing and testing the bounds, and computing the first control input.

    Points that are infeasible, or that must violate a soft constraint, are left out. The result
    is empty for any other kind of problem, and without a C compiler.
    """
    nlp = mpc.nlp
    if mpc.model.values:
        return np.empty(0)
    if not (Daqp.suits(mpc.formulations) and (qp := mpc.formulations.qp) and len(points)):
        return np.empty(0)
    tunings = mpc.model.split(points)[1][:, mpc.model.tunable_columns]

    @lru_cache(maxsize=1)  # the points of one run follow each other
    def set_up(*tuning: float) -> Condensed:
        return Condensed(nlp, qp.tuned(np.array(tuning)), slacks=False)

    size = set_up(*tunings[0]).free.shape[1]
    parameters = nlp.parameter(points)
    known = np.hstack([parameters[:, : nlp.n_z], rowwise(qp.terms, parameters[:, nlp.n_z :])])
    y = np.zeros((len(points), size))
    search = np.zeros(len(points))
    for row, tuning in enumerate(tunings):
        form = set_up(*tuning)
        controllable, values = np.abs(form.free).max(axis=1) > 1e-12, form.known @ known[row]
        high = (form.high - values)[controllable].clip(max=_UNBOUNDED)
        low = (form.low - values)[controllable].clip(min=-_UNBOUNDED)
        if (low > 0).any() or (high < 0).any():
            problem = np.eye(size), np.zeros(size), form.free[controllable], high, low
            repeats = [daqp.solve(*problem) for _ in range(3)]
            y[row], _, exit_flag, _ = repeats[0]
            seconds = min(info["solve_time"] for *_, info in repeats)
            search[row] = seconds if exit_flag == 1 else np.nan
    try:
        total = search + _seconds_around_search(form, nlp.inputs[: mpc.model.n_u], known, y)
    except CompilerError:
        return np.empty(0)
    return total[np.isfinite(total)]


def _seconds_around_search(
    form: Condensed, first_input: np.ndarray, known: np.ndarray, y: np.ndarray
) -> np.ndarray:
    source = render_c(
        Path(__file__).with_suffix(".c.j2"),
        points=len(known),
        known=known.shape[1],
        free=y.shape[1],
        rows=len(form.low),
        inputs=len(first_input),
    )
    members = [known, y, form.known, form.low, form.high]
    members += [form.w_known[first_input], form.w_free[first_input]]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "timing.c").write_text(source)
        data = b"".join(member.tobytes() for member in members)
        return np.frombuffer(output_of(Path(folder), data, "-O2", "timing.c"))


def fastest(mpc: MPC, runs: np.ndarray, solves: list[Solution]) -> tuple[str, np.ndarray]:
    """Returns the name and the times of the fastest solver along some closed-loop runs.

    `runs` holds their points, as (runs, steps, n), and `solves` the MPC's own solutions there.
    """
    points = runs[np.isfinite(runs).all(axis=2)]
    if (exact := exact_seconds(mpc, points[:1000])).size:
        return "DAQP", exact
    times = {mpc.solver.label: np.array([each.seconds for each in solves])}
    problem = mpc.model.problem
    if problem.solver.name != "auto":
        settings = problem.solver.model_copy(update={"name": "auto"})
        model = Model(problem.model_copy(update={"solver": settings}))
        with MPC(model, mpc.scheme, mpc.library) as other:
            found = [other.solve(points[0])]
            for point in points[1:200]:
                found.append(other.solve(point, other.shifted(found[-1])))
        if seconds := [each.seconds for each in found if each.solved]:
            times[other.solver.label] = np.array(seconds)
    return min(times.items(), key=lambda pair: np.median(pair[1]))
