"""From a controller's stress test to its verdict."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.model.constraints import name_of
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.metrics import stability
from manifold_mpc.validation.metrics.confidence import success_bound
from manifold_mpc.validation.metrics.verdict import Verdict, abridged, percent
from manifold_mpc.validation.nominal.compared_run import compared_run
from manifold_mpc.validation.nominal.falsification import Evidence, Z
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.comparison import Comparison
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary

CONFIDENCE = 0.99
LEAST_DRAWS, LEAST_SAMPLE = 2000, 30


@dataclass(frozen=True)
class Fault:
    kind: str
    row: int
    """Of the comparison."""
    text: str


def decide(loop: NominalLoop, baseline: MPCBaseline, evidence: Evidence) -> Verdict:
    test_set, found = baseline.test_set, evidence.comparison
    offsets, radii = _rest(loop, baseline, evidence.rollouts, found)
    failed = found.failed | (radii > stability.UNSTABLE)
    size, passed = int(evidence.in_sample.sum()), int((~failed[evidence.in_sample]).sum())
    aside = [start for start in evidence.simulated if baseline[start].lost]
    counted, kept = test_set.uniform.copy(), evidence.constraints_kept
    counted[aside] = False
    radius = float(np.nanmax(radii)) if np.isfinite(radii).any() else None
    figures = Verdict(
        verdict="pass",
        reason="",
        cost_ratio=evidence.cost_ratio,
        worst_cost_ratio=found.ratio.max(),
        overstep=found.max_violation.max(),
        offset=np.nanmax(offsets) if np.isfinite(offsets).any() else None,
        spectral_radius=radius,
        locally_stable=None if radius is None else radius <= stability.UNSTABLE,
        starts=len(test_set.points),
        infeasible=len(test_set.infeasible),
        unsolved=len(test_set.unsolved),
        set_aside=len(aside),
        steps=baseline.steps,
        mpc_runs=len(evidence.simulated),
        sample=size,
        share=passed / size,
        share_bound=success_bound(passed, size, CONFIDENCE),
        limits_bound=success_bound(int(kept[counted].sum()), int(counted.sum()), CONFIDENCE),
        confidence=CONFIDENCE,
    )
    own = evidence.rollouts
    if faults := _faults(baseline, own, found, radii, evidence.cost_ratio):
        return figures.model_copy(update=_failure(loop, baseline, own, found, faults))
    costliest = compared_run(loop, baseline, own, found, int(found.ratio.argmax()), "worst")
    figures = figures.model_copy(update={"compared_run": costliest})
    if doubt := _doubt(baseline, evidence):
        return figures.model_copy(update={"verdict": "unknown", "reason": doubt})
    reason = (
        f"No start broke the goal: it ran from {len(test_set.points) - len(aside):,} fresh ones, "
        f"and the MPC from {len(found.indices):,} of them, at random or looking worst. With "
        f"{CONFIDENCE:.0%} confidence, the whole goal holds for at least "
        f"{percent(figures.share_bound or 0)} of the starts that the MPC can handle, and the "
        f"limits for {percent(figures.limits_bound or 0)}."
    )
    return figures.model_copy(update={"reason": reason})


def refute(
    loop: NominalLoop, baseline: MPCBaseline, own: RolloutSummary, found: Comparison
) -> Verdict | None:
    """A `fail` if one of the compared runs breaks the goal. They need not be a random sample."""
    radii = _rest(loop, baseline, own, found)[1]
    if not (faults := _faults(baseline, own, found, radii, cost_ratio=np.nan)):
        return None
    return Verdict(
        worst_cost_ratio=found.ratio.max(),
        overstep=found.max_violation.max(),
        **_failure(loop, baseline, own, found, faults),
    )


def _failure(
    loop: NominalLoop,
    baseline: MPCBaseline,
    own: RolloutSummary,
    found: Comparison,
    faults: list[Fault],
) -> Record:
    """The fields of a verdict that describe the gravest fault."""
    point = baseline.test_set.points[found.indices[faults[0].row]]
    values = zip(loop.model.problem.point, point, strict=True)
    at = ", ".join(f"{name} = {value:.9g}" for name, value in values)
    first, *others = [fault.text for fault in faults]
    also = f" Also, {'; '.join(others)}." if others else ""
    return {
        "verdict": "fail",
        "reason": f"From {abridged(at)}, {first}.{also}",
        "start": at,
        "faults": [fault.kind for fault in faults],
        "compared_run": compared_run(loop, baseline, own, found, faults[0].row, faults[0].kind),
    }


def _rest(
    loop: NominalLoop, baseline: MPCBaseline, own: RolloutSummary, found: Comparison
) -> tuple[np.ndarray, np.ndarray]:
    """Each equilibrium's offset from the MPC's, and its spectral radius, where the MPC settles.

    It is sought from the run's end or, if the run has none, from the MPC's.
    """
    n_x = loop.model.n_x
    guesses, points = own.final_state[found.indices], baseline.test_set.points[found.indices]
    last = np.array([baseline[start].trajectory.u[0, -1] for start in found.indices.tolist()])
    theirs = loop.initialize(
        loop.model.join(found.mpc_final_state, loop.model.split(points)[1], last)
    )
    guesses = np.where(found.not_converging[:, None], theirs, guesses)
    states, radii = np.full(guesses.shape, np.nan), np.full(len(guesses), np.nan)
    rows = found.mpc_settled
    if rows.any():
        states[rows], radii[rows] = stability.equilibria(loop, guesses[rows])
    state_ranges = baseline.evaluator.relevant_ranges
    # A run that has settled is not at an equilibrium that Newton's method finds far from it.
    elsewhere = (
        rows
        & ~found.not_converging
        & ~(abs(states - guesses)[:, :n_x] < 0.01 * state_ranges).all(1)
    )
    states[elsewhere], radii[elsewhere] = guesses[elsewhere], np.nan
    return (np.abs(loop.model.apart(states[:, :n_x], found.mpc_final_state)) / state_ranges).max(
        axis=1
    ), radii


def _faults(
    baseline: MPCBaseline,
    own: RolloutSummary,
    found: Comparison,
    radii: np.ndarray,
    cost_ratio: float,
) -> list[Fault]:
    """The gravest first."""
    goal, model, faults = baseline.goal, baseline.model, []
    if (diverged := np.isinf(found.ratio)).any():
        faults.append(
            Fault("diverges", int(diverged.argmax()), "it diverges where the MPC does not")
        )
    if found.max_violation.max() > baseline.tolerance:
        row, index = map(int, np.unravel_index(found.violations.argmax(), found.violations.shape))
        limit, size = name_of(model, model.rows[index]), found.max_violation[row]
        verb = "ends outside" if baseline.evaluator.at_end[index] else "violations"
        text = (
            f"it {verb} `{limit}` by {100 * size:.3g}% of that limit's size (the goal: "
            f"{100 * goal.overstep:g}%)"
            if np.isfinite(size)
            else f"it reaches a state where `{limit}` cannot be evaluated"
        )
        faults.append(Fault("overstep", row, text))
    followed = own.steps[found.indices] > baseline.steps  # else it may only be slow
    if (not_converging := found.not_converging & ~diverged & followed).any():
        motion = np.where(not_converging, own.motion[found.indices], 0)
        steps = own.steps[found.indices[motion.argmax()]]
        text = (
            f"it still cycles or drifts by {100 * motion.max():.3g}% of a state's range after "
            f"{steps:,} steps, where the MPC settles"
        )
        faults.append(Fault("restless", int(motion.argmax()), text))
    if (radii > stability.UNSTABLE).any():
        text = f"its equilibrium is unstable (spectral radius {np.nanmax(radii):.4g})"
        faults.append(Fault("unstable", int(np.nanargmax(radii)), text))
    finite = np.where(diverged, -np.inf, found.ratio)
    if finite.max() > goal.worst_cost_ratio:
        run = "a run" if faults else "the run"
        text = (
            f"{run} costs {finite.max():.4g} times the MPC's (the goal: {goal.worst_cost_ratio:g})"
        )
        faults.append(Fault("worst", int(finite.argmax()), text))
    if goal.cost_ratio < cost_ratio < np.inf:
        text = (
            f"over all starts it costs {cost_ratio:.5g} times as much as the MPC (the "
            f"goal: {goal.cost_ratio:g})"
        )
        lead = "" if faults else f"the run costs {finite.max():.4g} times the MPC's, and "
        faults.append(Fault("mean", int(finite.argmax()), lead + text))
    return faults


def _doubt(baseline: MPCBaseline, evidence: Evidence) -> str | None:
    """Why a controller that no start refuted cannot pass."""
    test_set, goal, size = baseline.test_set, baseline.goal, int(evidence.in_sample.sum())
    draws = len(test_set.points) + len(test_set.infeasible) + len(test_set.unsolved)
    lead = "No start broke the goal, but "
    if draws < LEAST_DRAWS:
        return f"{lead}only {draws:,} were tried. A pass needs `stress.starts: {LEAST_DRAWS}`."
    if size < LEAST_SAMPLE:
        return (
            f"{lead}only {size} random runs could be compared with the MPC's, of the "
            f"{LEAST_SAMPLE} needed. Raise `stress.sample` and `stress.starts`."
        )
    if len(test_set.unsolved) > 0.25 * len(test_set.points):
        return (
            f"{lead}the solver gave up at {len(test_set.unsolved):,} of {draws:,} starts, so "
            "nothing is known there. Check the model, or raise `solver.max_iterations`."
        )
    if 2 * size < len(baseline.sample):
        return (
            f"{lead}the MPC itself runs away or loses feasibility from most of them. Narrow the "
            "`sample` ranges, lengthen its horizon, or add a terminal cost."
        )
    if baseline.still_converging:
        return (
            f"{lead}the MPC was still on its way after {baseline.steps:,} steps, so how runs end "
            "is not known. Raise `closed_loop.steps`."
        )
    if evidence.unchecked.size:
        return (
            f"{lead}{evidence.unchecked.size:,} more runs break a limit or do not settle, too many "
            "to ask the MPC about. Narrow the `sample` ranges to where the MPC itself does well."
        )
    if evidence.cost_ratio + Z * evidence.cost_error > goal.cost_ratio:
        return (
            f"{lead}the cost ratio, {evidence.cost_ratio:.5g} +- {evidence.cost_error:.1g}, is too "
            f"near {goal.cost_ratio:g} to call. Raise `stress.sample`."
        )
    return None
