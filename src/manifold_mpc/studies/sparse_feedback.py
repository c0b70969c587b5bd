"""The study of measuring the state only at every m-th step."""

from itertools import count

import numpy as np

from manifold_mpc.features.view import View
from manifold_mpc.files import Record
from manifold_mpc.online.prediction import view_of
from manifold_mpc.online.strategies import SparseFeedback
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.scoring.scores import ClosedLoopScorer
from manifold_mpc.simulation.laws import Implicit
from manifold_mpc.simulation.runs import Law, per_run, simulate
from manifold_mpc.studies.context import StudyContext


def study(context: StudyContext) -> Record:
    """Scores each strategy at each interval against the MPC that measures at every step."""
    mpc, baseline, controller = context.mpc, context.baselines["noisy"], context.controller
    scorer = ClosedLoopScorer(mpc.model, baseline)
    view = view_of(controller, mpc)
    rows = []
    for every in sorted(set(context.settings.sparse_feedback.intervals)):
        laws = {
            "explicit_policy": _explicit(controller, view, every, hold=False),
            "implicit_policy": per_run(
                [Implicit(mpc, every) for _ in baseline.conditions.initial_states]
            ),
            "hold_first_move": _explicit(controller, view, every, hold=True),
        }
        for name, law in laws.items():
            known = name == "implicit_policy" and every == 1
            score = scorer.score(
                baseline.trajectory if known else simulate(mpc.model, baseline.conditions, law)
            )
            kept = ("cost_ratio", "worst_cost_ratio", "max_violation", "diverged")
            rows.append(
                {"strategy": name, "interval": every} | {key: getattr(score, key) for key in kept}
            )
    return {"rows": rows}


def _explicit(controller: Controller, view: View, every: int, hold: bool) -> Law:
    feedback = SparseFeedback(controller)
    steps = count()
    inputs = np.empty(0)
    diverged = np.empty(0, bool)

    def law(points: np.ndarray) -> np.ndarray:
        nonlocal inputs, diverged
        if next(steps) % every == 0:
            x = view.complete(view.measure(points), points)
            diverged = ~np.isfinite(x).all(axis=1, keepdims=True)
            inputs = feedback(np.where(diverged, 0.0, x))
        elif not hold:
            inputs = feedback()
        return np.where(diverged, np.nan, inputs)

    return law
