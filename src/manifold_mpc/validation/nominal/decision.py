"""The acceptance decision on the nominal closed loop."""

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics import reasons
from manifold_mpc.validation.metrics.confidence import success_bound
from manifold_mpc.validation.metrics.reasons import Fault, Shortfall
from manifold_mpc.validation.metrics.requirements import Requirement, too_few, too_many
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE
from manifold_mpc.validation.metrics.verdict import ComparedRun, Verdict, abridged
from manifold_mpc.validation.nominal.falsification import Evidence
from manifold_mpc.validation.nominal.faults import NominalChecks
from manifold_mpc.validation.nominal.screening import Screening
from manifold_mpc.validation.nominal.steady_states import SteadyStates, find_steady_states
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.compared_run import compared_run
from manifold_mpc.validation.runs.comparison import Comparison
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary
from manifold_mpc.validation.runs.signals import RunPair


def decide(loop: NominalLoop, baseline: MPCBaseline, evidence: Evidence) -> Verdict:
    """Returns `fail` if a requirement fails, `unknown` if evidence is missing, or else `pass`."""
    goal, ratio = baseline.goal, evidence.mean_cost.ratio
    steady = find_steady_states(loop, baseline, evidence.rollouts, evidence.comparison)
    checks = NominalChecks(baseline, evidence.rollouts, evidence.comparison, steady.spectral_radii)
    mean = evidence.mean_cost.requirement(goal)
    verdict = _figures(baseline, evidence, checks, steady)
    rows, faults = [mean, *checks.requirements(_undecided(evidence))], list(checks.faults)
    if goal.cost_ratio < ratio < np.inf:
        faults.append(Fault("mean", checks.costliest, reasons.mean_cost(ratio, goal)))
    if faults:
        return verdict.model_copy(update=_failure(loop, checks, faults) | {"requirements": rows})
    shortfalls = _shortfalls(baseline, evidence)
    rows += [each.requirement for each in shortfalls] or [_enough_draws(baseline)]
    if mean.holds is None:
        shortfalls.append(Shortfall(mean, reasons.undecided_mean(evidence.mean_cost, goal)))
    update: Record = {
        "verdict": "unknown" if shortfalls else "pass",
        "reason": reasons.unknown_reason(shortfalls[0])
        if shortfalls
        else reasons.pass_reason(verdict),
        "requirements": rows,
        "compared_run": _plotted_run(loop, checks, checks.costliest, fault=None),
    }
    return verdict.model_copy(update=update)


def refute(
    loop: NominalLoop, baseline: MPCBaseline, rollouts: RolloutSummary, comparison: Comparison
) -> Verdict | None:
    """Returns a `fail` if one of the compared runs misses the goal. They need not be random."""
    steady = find_steady_states(loop, baseline, rollouts, comparison)
    checks = NominalChecks(baseline, rollouts, comparison, steady.spectral_radii)
    if not checks.faults:
        return None
    return Verdict(
        worst_cost_ratio=comparison.ratio.max(),
        overstep=comparison.max_violation.max(),
        requirements=checks.requirements(undecided=set()),
        **_failure(loop, checks, checks.faults),
    )


def _figures(
    baseline: MPCBaseline, evidence: Evidence, checks: NominalChecks, steady: SteadyStates
) -> Verdict:
    """Returns a verdict that has its figures, but is yet to be decided."""
    test_set, comparison, confidence = baseline.test_set, evidence.comparison, ACCEPTANCE.confidence
    failed = comparison.failed | (steady.spectral_radii > ACCEPTANCE.max_spectral_radius)
    sample, passed = int(evidence.in_sample.sum()), int((~failed[evidence.in_sample]).sum())
    set_aside = [index for index in evidence.simulated if baseline[index].lost]
    counted = test_set.uniform.copy()
    counted[set_aside] = False
    kept, radius = int(evidence.constraints_kept[counted].sum()), checks.spectral_radius
    # Screening ends at some number of suspects, so its draws count only if none of them failed.
    screening = evidence.screening
    if not screening or failed.any() or evidence.unchecked.size:
        screening = Screening(test_set.points[:0])
    tested = int(counted.sum()) + screening.kept
    return Verdict(
        verdict="unknown",
        reason="",
        cost_ratio=evidence.mean_cost.ratio,
        worst_cost_ratio=comparison.ratio.max(),
        overstep=comparison.max_violation.max(),
        offset=np.nanmax(steady.offsets) if np.isfinite(steady.offsets).any() else None,
        spectral_radius=radius,
        locally_stable=None if radius is None else radius <= ACCEPTANCE.max_spectral_radius,
        starts=int((~test_set.late).sum()),
        infeasible=len(test_set.infeasible),
        unsolved=len(test_set.unsolved) + screening.unsolved,
        set_aside=int((~test_set.late[set_aside]).sum()),
        excluded=_excluded(baseline, evidence, screening),
        steps=baseline.steps,
        mpc_runs=len(evidence.simulated),
        sample=sample,
        share=passed / sample,
        share_bound=success_bound(passed, sample, confidence),
        limits_starts=tested,
        limits_bound=success_bound(kept + screening.kept, tested, confidence),
        confidence=confidence,
    )


def _excluded(baseline: MPCBaseline, evidence: Evidence, screening: Screening) -> int | None:
    """Counts the initial states from which the MPC cannot keep the hard constraints, if any."""
    evaluator = baseline.evaluator
    if not evaluator.hard.any():
        return None
    on_path, runs = evaluator.hard & ~evaluator.at_end, [baseline[i] for i in evidence.simulated]
    violating = [run.lost or (run.violations[on_path] > baseline.tolerance).any() for run in runs]
    return len(baseline.test_set.infeasible) + screening.infeasible + int(sum(violating))


def _undecided(evidence: Evidence) -> set[str]:
    """Names the requirements that a run seems to fail which was not compared with the MPC."""
    rollouts, unchecked = evidence.rollouts, evidence.unchecked
    diverged = np.isinf(rollouts.cost[unchecked]) | np.isnan(rollouts.motion[unchecked])
    symptoms = {
        "diverges": diverged,
        "worst": diverged,
        "overstep": ~evidence.constraints_kept[unchecked],
        "restless": rollouts.motion[unchecked] >= SETTLED,
    }
    return {key for key, runs in symptoms.items() if runs.any()}


def _failure(loop: NominalLoop, checks: NominalChecks, faults: list[Fault]) -> Record:
    """Returns the fields of a verdict that describe its faults."""
    comparison, gravest = checks.comparison, faults[0]
    point = checks.baseline.test_set.points[comparison.indices[gravest.row]]
    values = zip(loop.model.problem.point, point, strict=True)
    start = ", ".join(f"{name} = {value:.9g}" for name, value in values)
    origin = f"the initial state {abridged(start)}"
    return {
        "verdict": "fail",
        "reason": reasons.fail_reason(faults, origin=origin, worst_ratio=comparison.ratio.max()),
        "start": start,
        "faults": [fault.kind for fault in faults],
        "compared_run": _plotted_run(loop, checks, gravest.row, gravest),
    }


def _plotted_run(
    loop: NominalLoop, checks: NominalChecks, row: int, fault: Fault | None
) -> ComparedRun:
    """Simulates one of the compared runs again, as only its summary was kept."""
    baseline, index = checks.baseline, int(checks.comparison.indices[row])
    point, steps = baseline.test_set.points[index], int(checks.rollouts.steps[index])
    pair = RunPair(
        evaluator=baseline.evaluator,
        point=point,
        p=np.tile(baseline.p[index], (steps, 1)),
        own=loop.run(loop.initialize(point[None]), steps)[0],
        mpc=baseline.rollout_for(index, steps).trajectory.with_length(steps),
    )
    return compared_run(pair, fault, cost_steps=baseline.steps)


def _enough_draws(baseline: MPCBaseline) -> Requirement:
    draws, least = baseline.test_set.drawn, ACCEPTANCE.min_draws
    holds = True if draws >= least else None
    return Requirement(key="draws", threshold=least, measured=draws, at_least=True, holds=holds)


def _shortfalls(baseline: MPCBaseline, evidence: Evidence) -> list[Shortfall]:
    """Lists the evidence that is missing for a pass, although no run failed."""
    test_set, sample = baseline.test_set, int(evidence.in_sample.sum())
    draws, shortfalls = _enough_draws(baseline), []

    if not draws.holds:
        text = (
            f"only {draws.measured_text} initial states were drawn. A pass needs "
            f"`stress.starts: {ACCEPTANCE.min_draws}`"
        )
        shortfalls.append(Shortfall(draws, text))
    if sample < ACCEPTANCE.min_sample:
        row = too_few("sample", needed=ACCEPTANCE.min_sample, found=sample)
        shortfalls.append(Shortfall(row, reasons.small_sample(sample)))
    unsolved, allowed = len(test_set.unsolved), int(ACCEPTANCE.max_unsolved * len(test_set.points))
    if unsolved > allowed:
        text = (
            f"the solver gave up at {unsolved:,} of {draws.measured_text} initial states, so "
            "nothing is known there. Check the model, or raise `solver.max_iterations`"
        )
        shortfalls.append(Shortfall(too_many("unsolved", allowed=allowed, found=unsolved), text))
    if sample < (needed := np.ceil(ACCEPTANCE.min_comparable * len(baseline.sample))):
        text = (
            "the MPC itself diverges or becomes infeasible from most initial states. Narrow the "
            "`sample` ranges, lengthen the horizon, or add a terminal cost"
        )
        shortfalls.append(Shortfall(too_few("comparable", needed=needed, found=sample), text))
    if baseline.still_converging:
        text = (
            f"the MPC was still converging after {baseline.steps:,} steps, so the steady state "
            "could not be tested. Raise `closed_loop.steps`"
        )
        shortfalls.append(Shortfall(Requirement(key="length", holds=None), text))
    if unchecked := evidence.unchecked.size:
        text = (
            f"{unchecked:,} more runs violate a constraint or do not converge, which is too many "
            "to compare with the MPC. Narrow the `sample` ranges to where the MPC itself does well"
        )
        shortfalls.append(Shortfall(too_many("unchecked", allowed=0, found=unchecked), text))
    return shortfalls
