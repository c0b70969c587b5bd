"""The study of initial guesses for the MPC: cold, its shifted solution, the predicted policy."""

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.mpc.solver import Solution
from manifold_mpc.online.strategies import WarmStart
from manifold_mpc.progress import progress
from manifold_mpc.seeds import generator
from manifold_mpc.studies.context import StudyContext


def study(context: StudyContext) -> Record:
    """Solves the same problems from each initial guess, and compares iterations and time.

    The problems come from the second half of the MPC's own runs. `steady` is the next step of the
    run. `after_change` is that step with new references or, in a system without any, with a random
    new state.
    """
    mpc, model = context.mpc, context.mpc.model
    baseline = context.baselines["noisy"]
    rng = generator(context.seed)
    predicted = WarmStart(context.controller, mpc)
    x, u, p = baseline.trajectory.x, baseline.trajectory.u, baseline.conditions.references
    steps = np.unique(np.linspace(u.shape[1] // 2, u.shape[1] - 1, 3).astype(int))
    found: dict[str, list[list[Solution]]] = {"steady": [], "after_change": []}
    for run, k in progress([(run, k) for run in range(min(len(x), 30)) for k in steps], "points"):
        last = u[run, k - 1] if k else model.split(baseline.conditions.initial_states[run])[2]
        before = model.join(x[run, k], p[run, k], last)
        steady = model.join(x[run, k + 1], p[run, k], u[run, k])
        if not np.isfinite(steady).all():
            continue
        shifted = mpc.shifted(mpc.solve(before, mpc.cold_guess(before)))
        new_x, new_p, _ = model.split(model.draw(rng, 1)[0])
        changed = model.join(x[run, k + 1] if model.n_p else new_x, new_p, u[run, k])
        for situation, point in (("steady", steady), ("after_change", changed)):
            cold = mpc.solve(point, mpc.cold_guess(point))
            if cold.solved and shifted:
                named = dict(zip(model.problem.point, point, strict=True))
                found[situation].append([cold, mpc.solve(point, shifted), predicted(named)])
    rows = []
    for situation, triples in found.items():
        best = np.array([min(s.cost for s in triple if s.solved) for triple in triples])
        for start, solutions in zip(
            ("cold", "shifted", "predicted"), zip(*triples, strict=True), strict=False
        ):
            costs = np.array([s.cost for s in solutions])
            rows.append(
                {
                    "situation": situation,
                    "start": start,
                    "iterations": np.mean([s.iterations for s in solutions]),
                    "seconds": np.mean([s.seconds for s in solutions]),
                    "cost": np.nanmean(costs),
                    "worse_optima": int(np.sum(~(costs <= best + 1e-4 * mpc.scaling.cost))),
                    "solves": len(solutions),
                }
            )
    return {"rows": rows}
