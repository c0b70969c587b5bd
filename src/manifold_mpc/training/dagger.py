"""Refitting a controller with policies solved at the states that it visits."""

from collections.abc import Callable

import numpy as np

from manifold_mpc.config.controllers import Refinement
from manifold_mpc.config.embeddings import PCA, DiffusionMaps
from manifold_mpc.config.evaluation import ClosedLoop
from manifold_mpc.config.maps import MapSettings
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.progress import log, progress
from manifold_mpc.regressors.base import Fit
from manifold_mpc.regressors.maps import fit_map
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.seeds import derive
from manifold_mpc.simulation.baseline import draw_runs
from manifold_mpc.simulation.laws import Explicit
from manifold_mpc.simulation.runs import simulate


def fit_controller(
    data: Dataset, embedding: DiffusionMaps | PCA | None, maps: list[MapSettings]
) -> Fit:
    """The embedding and all maps of one controller, from their jobs' settings."""
    phi = embed_dataset(data, embedding).coordinates if embedding else None
    fits = [fit_map(each, data, phi) for each in maps]
    warnings = [line for fit in fits for line in fit.diagnostics.get("warnings", [])]
    layers = [layer for fit in fits for layer in fit.layers]
    return Fit(layers, fits[0].diagnostics | {"warnings": warnings})


def refine(
    fit: Callable[[Dataset], Fit],
    data: Dataset,
    mpc: MPC,
    view: View,
    settings: Refinement,
    closed_loop: ClosedLoop,
    seed: int,
) -> Fit:
    """The runs are fresh ones: none is a run that controllers are scored on."""
    result, horizon = fit(data), data.interface.horizon
    lengths = closed_loop.model_copy(update={"steps": settings.steps})
    for number in range(settings.rounds):
        own_seed, count = derive(seed, number), -(-settings.policies // settings.steps)
        runs, firsts, _ = draw_runs(mpc, lengths, own_seed, range(count))
        law = Explicit(Controller(result.layers, data.interface, {}), view, own_seed)
        alive = np.isfinite(simulate(mpc.model, runs, law).u).all(axis=2)
        visits = [(run, step) for run, step in np.argwhere(alive)][: settings.policies]
        rows = []
        solution: Solution | None = None
        for run, step in progress(visits, "policies"):
            points, seen = law.visited[step]
            solution = (
                mpc.solve(points[run], mpc.shifted(solution), mpc.multistart(int(step)))
                if step
                else firsts[run]
            )
            if solution.solved:
                policy = solution.policy[np.minimum(np.arange(horizon), len(solution.policy) - 1)]
                rows.append((seen[run], policy, points[run]))
        log.info(f"round {number + 1}: {len(rows):,} of {len(visits):,} visited states were solved")
        if rows:
            data = data.with_training_rows(*map(np.array, zip(*rows, strict=True)))
            result = fit(data)
    return result
