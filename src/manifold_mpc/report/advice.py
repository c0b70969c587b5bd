"""What to try when no controller of a system passes."""

from manifold_mpc.judging.results import Summary

_BY_FAULT = {
    "diverges": "Sample more trajectories, or narrow the `sample` ranges to where it must work.",
    "overstep": "Where a solver can run, `online.Guard` checks each move against the limits.",
    "outside": "Move that limit in, or measure or `estimate` what it depends on.",
    "restless": "Raise `sampling.steps`, so that the policies reach the set point.",
    "unstable": "Raise `sampling.steps`, so that the policies reach the set point.",
    "offset": "Sample more trajectories, or widen the ranges of the parameters under `estimate`.",
    "worst": "Sample more trajectories, or narrow the `sample` ranges to where it must work.",
    "mean": "Sample more trajectories, or widen the network.",
    "size": "Raise `goal.weights`, or choose a smaller regressor.",
    "export": "Use another regressor, or shift x* so that it is not large against its range.",
}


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
    lines += [_BY_FAULT["outside"]] * ("outside" in best.verdict.faults)
    if best.history:
        lines.append("Measure more, or keep a longer history: the MPC sees the whole state.")
    return list(dict.fromkeys(lines))
