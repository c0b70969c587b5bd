"""A lower confidence bound on the share of starts from which the controller does well."""

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.judging.bounds import success_bound
from manifold_mpc.judging.scores import Judge, violations
from manifold_mpc.online.strategies import view_of
from manifold_mpc.simulation.laws import Explicit
from manifold_mpc.simulation.runs import simulate
from manifold_mpc.studies.context import Context


def study(context: Context) -> Record:
    """A run in which the MPC itself diverges counts as a failure, so that none is discarded."""
    model, settings, baseline = (
        context.mpc.model,
        context.settings.guarantee,
        context.baselines["guarantee"],
    )
    judge = Judge(model, baseline, yardstick=Judge(model, context.baselines["noisy"]))
    law = Explicit(context.controller, view_of(context.controller, context.mpc))
    trace = simulate(model, baseline.runs, law)
    ratios = np.where(judge.valid, judge.ratios(trace), np.inf)
    hard = [row.soft is None for row in model.rows]
    own, theirs = (
        violations(model, baseline.runs, each)[:, :, hard].max(axis=(1, 2), initial=0)
        for each in (trace, baseline.trace)
    )
    cheap, safe = ratios <= 1 + settings.margin, own <= settings.tolerance
    passed = cheap & safe
    row = {
        "starts": len(passed),
        "successes": int(passed.sum()),
        "confidence": settings.confidence,
        "margin": settings.margin,
        "lower_bound": success_bound(int(passed.sum()), len(passed), settings.confidence),
        "too_costly": int(np.sum(~cheap)),
        "violating": int(np.sum(~safe)),
        "mpc_violating": int(np.sum(theirs > settings.tolerance)),
        "worst_cost_ratio": ratios.max(),
    }
    worst = np.lexsort((-ratios, -own * ~safe, passed))[:3]
    return {
        "rows": [row],
        "starts": baseline.runs.start,
        "ratios": ratios,
        "passed": passed,
        "worst": [{"run": run, "x": trace.x[run], "mpc_x": baseline.trace.x[run]} for run in worst],
    }
