"""Describing output-feedback runs to the user: their conditions, their plot, and warnings."""

import numpy as np

from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.robust import RobustBatch, RunConditions
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.simulation.steady_state import SETTLED
from manifold_mpc.validation.metrics.reasons import Fault, share
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE, ROBUST
from manifold_mpc.validation.metrics.verdict import ComparedRun
from manifold_mpc.validation.robust.falsification import RobustEvidence
from manifold_mpc.validation.robust.runs import RobustEvaluator
from manifold_mpc.validation.runs.compared_run import compared_run
from manifold_mpc.validation.runs.signals import RunPair


def condition_of(robust: RobustEvaluator) -> str:
    """Names what chiefly sets these runs apart from the nominal ones."""
    settings = robust.simulator.settings
    if settings.estimates:
        return "with output feedback"
    if settings.uncertain:
        return "with model mismatch"
    return "with set point changes" if settings.set_point_changes else "with noise"


def start_of(robust: RobustEvaluator, run: RunConditions) -> str:
    """Lists one run's initial state, its uncertain constants, and its later set points."""
    simulator, problem = robust.simulator, robust.simulator.model.problem
    point, p = simulator.conditions(run.numbers[0])
    names, values = [*problem.point, *simulator.settings.uncertain], [*point, *run.constants[0]]
    text = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
    if len(p) > 1:
        for index, name in enumerate(problem.references):
            text += f"; then {name} = {', '.join(f'{value:.6g}' for value in p[1:, index])}"
    return text


def plotted_run(
    robust: RobustEvaluator,
    feedback: FeedbackLaw,
    evidence: RobustEvidence,
    row: int,
    fault: Fault | None,
) -> ComparedRun:
    """Simulates a compared run again, with its noise-free end if the fault may be there."""
    comparison, simulator = evidence.comparison, robust.simulator
    run = evidence.conditions.take(np.array([row]))
    needs_true_state = not comparison.has_cost_ratio[row] or comparison.faults["estimator"][row]
    laws = feedback, robust.true_state_mpc if needs_true_state else robust.mpc
    own_batch, mpc_batch = (RobustBatch(simulator, run, law) for law in laws)
    own, mpc = [own_batch.noisy()], [mpc_batch.noisy()]
    if fault and fault.kind not in ("worst", "mean"):
        for _ in range(robust.max_segments):
            own.append(own_batch.noise_free(robust.segment_steps))
            mpc.append(mpc_batch.noise_free(robust.segment_steps))
            if not robust.motion(own[-1])[0] > ROBUST.still_moving:
                break
    pair = RunPair(
        evaluator=robust.evaluator,
        point=robust.first_points(own[0])[0],
        p=np.vstack([segment.references[0] for segment in own]),
        own=Trajectory.in_sequence([segment.trajectory for segment in own]),
        mpc=Trajectory.in_sequence([segment.trajectory for segment in mpc]),
    )
    shown = compared_run(pair, fault, cost_steps=simulator.steps)
    return shown.model_copy(update={"noise_ends": simulator.steps if len(own) > 1 else None})


def mpc_warning(robust: RobustEvaluator, conditions: RunConditions) -> str:
    """Says where the MPC itself falls short, as a controller that matches it does so too."""
    mpc = robust.with_estimator(conditions)
    lost, shortcomings = np.isinf(mpc.cost), []
    if lost.any():
        shortcomings.append(f"diverges or becomes infeasible in {lost.sum()}")
    if not_converging := (mpc.motion >= SETTLED).sum():
        shortcomings.append(f"does not converge in {not_converging}")
    errors = mpc.errors[~lost & ~mpc.near_constraint].max(axis=0, initial=0)
    shortcomings += [
        f"misses the set point `{robust.set_points[i]}` by up to {share(errors[i])} of its range"
        for i in np.flatnonzero(errors > ACCEPTANCE.set_point_error)
    ]
    if not shortcomings:
        return ""
    return (
        f"Warning: in the {len(lost)} runs compared {condition_of(robust)}, the MPC itself "
        f"{', and '.join(shortcomings)}, so the controller may do the same."
    )
