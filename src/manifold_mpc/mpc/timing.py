"""Which of our solvers is the fastest for a problem, and how fast that is."""

import timeit

import daqp
import numpy as np

from manifold_mpc.model.model import Model, rowwise
from manifold_mpc.mpc.ocp.condensing import Condensed
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.mpc.solvers.daqp import Daqp


def exact_seconds(mpc: MPC, points: np.ndarray) -> np.ndarray:
    """For a convex QP, the time of DAQP's search at each point, as in C with the set-up done.

    Points at which a soft limit has to be broken are left out.
    """
    nlp = mpc.nlp
    if not (Daqp.suits(mpc.formulations) and (qp := mpc.formulations.qp)):
        return np.empty(0)
    form, seconds = Condensed(nlp, qp, slacks=False), []
    movable, size = np.abs(form.free).max(axis=1) > 1e-12, form.free.shape[1]
    parameters = nlp.parameter(points)
    known = np.hstack([parameters[:, : nlp.n_z], rowwise(qp.terms, parameters[:, nlp.n_z :])])
    # Each solve also has to work out its limits and its move, which take about so long.
    around = min(timeit.repeat(lambda: known @ form.known.T, number=1, repeat=5)) / len(known)
    for values in known @ form.known.T:
        high, low = ((side - values)[movable].clip(-1e30, 1e30) for side in (form.high, form.low))
        problem = np.eye(size), np.zeros(size), form.free[movable], high, low
        found = [daqp.solve(*problem)[2:] for _ in range(3)]
        seconds += [around + min(each["solve_time"] for _, each in found)] * (found[0][0] == 1)
    return np.array(seconds)


def fastest(mpc: MPC, runs: np.ndarray, solves: list[Solution]) -> tuple[str, np.ndarray]:
    """Its name and its times. `solves` are the MPC's own, along (runs, steps, n) points."""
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
