"""DAgger (Ross et al., 2011): refitting a controller with policies at the states it visits."""

import math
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
    """Fits the embedding and all maps of one controller, from their jobs' settings."""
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
    """Fits, and then alternates runs and fits. No controller is scored on these runs."""
    result = fit(data)
    for number in range(settings.rounds):
        controller = Controller(result.layers, data.interface, {})
        rows = _label_runs(controller, mpc, view, settings, closed_loop, derive(seed, number))
        log.info(f"round {number + 1}: the MPC was solved at {len(rows):,} visited states")
        if rows:
            data = data.with_training_rows(*map(np.array, zip(*rows, strict=True)))
            result = fit(data)
    return result


def _label_runs(
    controller: Controller,
    mpc: MPC,
    view: View,
    settings: Refinement,
    closed_loop: ClosedLoop,
    seed: int,
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Runs the controller with noise, and returns x*, the policy and the point of each state."""
    lengths = closed_loop.model_copy(update={"steps": settings.steps})
    count = math.ceil(settings.policies / settings.steps)
    runs, first_solutions, _ = draw_runs(mpc, lengths, seed, range(count))
    law = Explicit(controller, view, seed)
    finite = np.isfinite(simulate(mpc.model, runs, law).u).all(axis=2)
    kept_steps = np.minimum(np.arange(controller.horizon), mpc.model.horizon - 1)
    rows = []
    solution: Solution | None = None
    for run, step in progress(np.argwhere(finite)[: settings.policies].tolist(), "policies"):
        points, x = law.visited[step]
        if step:
            solution = mpc.solve(points[run], mpc.shifted(solution), mpc.multistart(step))
        else:
            solution = first_solutions[run]
        if solution.solved:
            rows.append((x[run], solution.policy[kept_steps], points[run]))
    return rows
