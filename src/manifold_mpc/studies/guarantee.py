"""A lower confidence bound on the share of initial states from which a controller succeeds."""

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
    """Counts the runs that meet the constraints and the cost margin, and bounds their share.

    A run in which the MPC itself diverges counts as a failure, so that none is discarded.
    """
    model = context.mpc.model
    settings = context.settings.guarantee
    baseline = context.baselines["guarantee"]
    scorer = ClosedLoopScorer(model, baseline, ClosedLoopScorer(model, context.baselines["noisy"]))
    law = Explicit(context.controller, view_of(context.controller, context.mpc))
    trace = simulate(model, baseline.conditions, law)
    hard, sizes = scorer.evaluator.hard, scorer.evaluator.sizes
    allowed = ROUNDING * sizes if settings.tolerance is None else settings.tolerance
    violation, mpc_violation = (
        ((scorer.violations(each) - allowed) / sizes)[:, hard].max(axis=1, initial=0)
        for each in (trace, baseline.trajectory)
    )
    ratios = scorer.ratios(trace)
    within_margin, within_constraints = ratios <= 1 + settings.margin, violation <= 0
    passed = within_margin & within_constraints
    row = {
        "starts": len(passed),
        "successes": int(passed.sum()),
        "confidence": settings.confidence,
        "margin": settings.margin,
        "lower_bound": success_bound(int(passed.sum()), len(passed), settings.confidence),
        "too_costly": int(np.sum(~within_margin)),
        "violating": int(np.sum(~within_constraints)),
        "mpc_violating": int(np.sum(mpc_violation > 0)),
        "worst_cost_ratio": ratios.max(),
    }
    worst = np.lexsort((-ratios, -violation, passed))[:3]
    return {
        "rows": [row],
        "starts": baseline.conditions.initial_states,
        "ratios": ratios,
        "passed": passed,
        "worst": [
            {"run": run, "x": trace.x[run], "mpc_x": baseline.trajectory.x[run]} for run in worst
        ],
    }
