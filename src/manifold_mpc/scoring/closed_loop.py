"""Simulating one saved controller in the shared random runs and in the scenarios."""

from collections.abc import Mapping
from pathlib import Path

from manifold_mpc.config.sampling import Seen, chosen
from manifold_mpc.errors import FitError
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.storage import load_as
from manifold_mpc.scoring.results import ClosedLoopScores
from manifold_mpc.scoring.scores import ClosedLoopScorer
from manifold_mpc.scoring.tunable_responses import responses_at_range_ends
from manifold_mpc.simulation.laws import Explicit
from manifold_mpc.simulation.runs import ScoringBaseline, simulate
from manifold_mpc.validation.metrics.verdict import Run


def evaluate(
    path: Path, model: Model, parametrization: Seen, baselines: Mapping[str, Path], seed: int
) -> ClosedLoopScores:
    """Returns the scores for each set of random runs, and the trajectory of each scenario."""
    try:
        controller = load_as(Controller, path)
    except FitError:
        return ClosedLoopScores()
    view = View(model, chosen(parametrization, controller.variables))
    scores, scenarios, tunable = {}, {}, {}
    for name, file in baselines.items():
        baseline = ScoringBaseline.load(file)
        trajectory = simulate(model, baseline.conditions, Explicit(controller, view, seed))
        if name.startswith("scenario-"):
            scenarios[name] = Run(x=trajectory.x[0].tolist(), u=trajectory.u[0].tolist())
        else:
            scores[name] = ClosedLoopScorer(model, baseline).score(trajectory)
        if name == "noisy":
            tunable = responses_at_range_ends(controller, model, view, baseline.conditions)
    return ClosedLoopScores(**scores, scenarios=scenarios, tunable=tunable)
