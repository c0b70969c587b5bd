"""A lower confidence bound on the share of starts from which the controller does well."""

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.model.constraints import ROUNDING
from manifold_mpc.online.prediction import view_of
from manifold_mpc.scoring.scores import ClosedLoopScorer
from manifold_mpc.simulation.laws import Explicit
from manifold_mpc.simulation.runs import simulate
from manifold_mpc.studies.context import StudyContext
from manifold_mpc.validation.metrics.confidence import success_bound


def study(context: StudyContext) -> Record:
    """A run in which the MPC itself diverges counts as a failure, so that none is discarded."""
    model, settings, baseline = (
        context.mpc.model,
        context.settings.guarantee,
        context.baselines["guarantee"],
    )
    judge = ClosedLoopScorer(model, baseline, ClosedLoopScorer(model, context.baselines["noisy"]))
    law = Explicit(context.controller, view_of(context.controller, context.mpc))
    trace, hard, sizes = (
        simulate(model, baseline.conditions, law),
        judge.evaluator.hard,
        judge.evaluator.sizes,
    )
    allowed = ROUNDING * sizes if settings.tolerance is None else settings.tolerance
    own, theirs = (
        ((judge.violations(each) - allowed) / sizes)[:, hard].max(axis=1, initial=0)
        for each in (trace, baseline.trajectory)
    )
    ratios = judge.ratios(trace)
    cheap, safe = ratios <= 1 + settings.margin, own <= 0
    passed = cheap & safe
    row = {
        "starts": len(passed),
        "successes": int(passed.sum()),
        "confidence": settings.confidence,
        "margin": settings.margin,
        "lower_bound": success_bound(int(passed.sum()), len(passed), settings.confidence),
        "too_costly": int(np.sum(~cheap)),
        "violating": int(np.sum(~safe)),
        "mpc_violating": int(np.sum(theirs > 0)),
        "worst_cost_ratio": ratios.max(),
    }
    worst = np.lexsort((-ratios, -own, passed))[:3]
    return {
        "rows": [row],
        "starts": baseline.conditions.initial_states,
        "ratios": ratios,
        "passed": passed,
        "worst": [
            {"run": run, "x": trace.x[run], "mpc_x": baseline.trajectory.x[run]} for run in worst
        ],
    }
