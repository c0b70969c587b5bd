"""The search for counterexamples with the estimator, the noise and the model mismatch."""

import numpy as np

from manifold_mpc.files import Record
from manifold_mpc.simulation.robust import RobustBatch
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.records import Finding
from manifold_mpc.training.auto.tuning import COUNTEREXAMPLE_SEARCH
from manifold_mpc.training.data.disturbances import fresh_run_numbers
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.robust import decision
from manifold_mpc.validation.runs.test_set import SolvedStates, solve_each


def falsify_output_feedback(
    network: PolicyNetwork,
    context: TrainingContext,
    nominal: Finding,
    runs: int,
    budget: int,
    rng: np.random.Generator,
) -> tuple[Finding, SolvedStates]:
    """Adds the faults of so many output-feedback runs to the `nominal` finding.

    If there is any fault, the MPC is solved at up to `budget` estimates from such runs.
    """
    robust, feedback = context.robust, context.feedback(network)
    assert robust
    result = decision.validate(robust, feedback, fresh_run_numbers(rng, runs), with_margins=False)
    worst = result.worst.take(slice(COUNTEREXAMPLE_SEARCH.worst_robust_runs))
    verdict = decision.combine_verdicts(nominal.verdict, result.verdict)
    update: Record = {
        "verdict": verdict.model_copy(update={"compared_run": None, "robust": None}),
        "violations": np.maximum(nominal.violations or 0, result.violations).tolist(),
        "failure_rate": nominal.failure_rate + result.failure_score,
    }
    if not nominal.refutation and set(result.verdict.faults) - {"mean"}:
        users = robust.with_goal(context.goal)
        again = decision.validate(users, feedback, worst.numbers, with_margins=False)
        update["refutation"] = again.verdict if set(again.verdict.faults) - {"mean"} else None
    finding = nominal.model_copy(update=update)
    if not verdict.faults:
        return finding, SolvedStates(context.model.box[:0], [], 0)

    if finding.is_near_miss:
        budget //= COUNTEREXAMPLE_SEARCH.near_miss_divisor
    simulator = robust.simulator
    conditions = worst + simulator.draw(
        fresh_run_numbers(rng, COUNTEREXAMPLE_SEARCH.fresh_robust_runs)
    )
    estimates = RobustBatch(simulator, conditions, feedback).noisy().estimated
    since_change = np.arange(simulator.steps) % simulator.hold
    finite = np.isfinite(estimates).all(axis=2)
    weights = np.where(
        finite, 1 / (COUNTEREXAMPLE_SEARCH.transient_steps + since_change), 0
    ).ravel()
    points = rng.choice(estimates.reshape(len(weights), -1), budget, p=weights / weights.sum())
    return finding, SolvedStates(points, solve_each(context.mpc, points), 0)
