"""What to try when no controller of a system passes, and when none is needed."""

from manifold_mpc.scoring.results import Summary

_ABOUT = 10  # a smaller factor is rarely worth giving up an exact answer for
_BY_FAULT = {
    "diverges": "Sample more trajectories, or narrow the `sample` ranges to where it must work.",
    "overstep": "Where a solver can run, `online.Guard` checks each move against the limits.",
    "outside": "Move that limit in, or measure or `estimate` what it depends on.",
    "restless": "Raise `sampling.steps`, so that the policies reach the set point.",
    "unstable": "Raise `sampling.steps`, so that the policies reach the set point.",
    "estimator": "Add a sensor, or narrow the `sample` ranges to where the estimator converges.",
    "offset": "Sample more trajectories, or widen the ranges of the parameters under `estimate`.",
    "worst": "Sample more trajectories, or narrow the `sample` ranges to where it must work.",
    "mean": "Sample more trajectories, or widen the network.",
    "size": "Raise `goal.weights`, or choose a smaller regressor.",
    "export": "Use another regressor, or shift x* so that it is not large against its range.",
}


def need(summary: Summary) -> str | None:
    """Only DAQP is exact, and simple enough to go where the C code goes."""
    mpc, best = summary.mpc, summary.best
    if not (mpc and mpc.solver == "DAQP" and best and best.c_seconds):
        return None
    times = (
        f"{1e6 * mpc.seconds:.2g} µs a move as a rule and {1e6 * mpc.worst_seconds:.3g} µs at "
        f"worst, against {1e6 * best.c_seconds:.2g} µs"
    )
    if mpc.worst_seconds < _ABOUT * best.c_seconds:
        return f"You may not need a network. The exact solver DAQP is about as fast: {times}."
    if mpc.seconds < _ABOUT * best.c_seconds:
        return f"The exact solver DAQP is about as fast, except where limits bind: {times}."
    return None


def advice(summary: Summary) -> list[str]:
    if (best := summary.best) is None:
        return ["No controller could be fitted. The warnings say why."] * bool(summary.controllers)
    if best.verdict.verdict != "fail":
        return []
    lines = [_BY_FAULT[fault] for fault in best.verdict.faults]
    autos = [entry for entry in summary.ranked if entry.recipe.kind == "auto"]
    if autos:
        unseen = (
            "`auto` met the goal on its own starts, so this fault is rare. Raise `stress.starts`, "
            "which makes its rounds search further too."
        )
        lines = [next(iter(autos[0].maps.values()))["obstacle"] or unseen]
    else:
        lines.insert(0, "Add `auto` to `run.controllers`: it trains until it meets the goal.")
    lines += [_BY_FAULT[each] for each in ("outside", "estimator") if each in best.verdict.faults]
    if best.history:
        lines.append("Measure more, or keep a longer history: the MPC sees the whole state.")
    return list(dict.fromkeys(lines))
