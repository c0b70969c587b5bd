"""One shard of the search for counterexamples after a round, and the policies that it adds."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.records import Finding
from manifold_mpc.training.auto.screening import looks_bad
from manifold_mpc.training.auto.tuning import COUNTEREXAMPLE_SEARCH
from manifold_mpc.training.data.aggregated import AggregatedData, aggregate
from manifold_mpc.training.data.branches import optima_compete
from manifold_mpc.training.data.hard_states import HardStates
from manifold_mpc.training.data.tuning import LOW_COST
from manifold_mpc.training.falsification.labelling import Labels, hardest, label, label_low_cost
from manifold_mpc.training.falsification.output_feedback import falsify_output_feedback
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.metrics.verdict import without_evidence
from manifold_mpc.validation.nominal.counterexamples import worst_failures
from manifold_mpc.validation.nominal.decision import decide, refute
from manifold_mpc.validation.nominal.falsification import Evidence
from manifold_mpc.validation.nominal.search import search
from manifold_mpc.validation.runs.baseline import MPCBaseline, NoBaseline
from manifold_mpc.validation.runs.comparison import compare
from manifold_mpc.validation.runs.monte_carlo import monte_carlo
from manifold_mpc.validation.runs.test_set import SolvedStates, solve_each, solve_test_set


@dataclass(frozen=True)
class Shard:
    """One job's part of the search."""

    index: int
    count: int
    """The number of shards, which divide the demonstrations and counterexamples among them."""
    initial_states: int
    """The fresh initial states at which the MPC is solved."""
    sample: int
    """Those of them from which the MPC runs in any case."""
    screened: int
    """The further initial states from which only the network runs."""
    policies: int
    """The solves that may be spent on new demonstrations."""


def falsify_network(
    network: PolicyNetwork, context: TrainingContext, shard: Shard, rng: np.random.Generator
) -> tuple[Finding, AggregatedData]:
    """Validates the network as a verdict would, but with the strict goal and other initial states.

    If it fails, the MPC is solved where it did, for the next round to learn from.
    """
    mpc, loop, steps = context.mpc, context.loop(network), context.baseline.steps
    fresh = context.region.draw(rng, shard.initial_states)
    suspects, suspect_rate = _screen(context, loop, shard.screened, rng)
    towards = fresh[: shard.initial_states // COUNTEREXAMPLE_SEARCH.near_steady_state_divisor]
    near_steady_state = context.demonstrations.near_steady_state(context.model, towards, rng)
    known = context.counterexamples[shard.index :: shard.count]
    groups = {"fresh": fresh, "suspect": suspects, "near": near_steady_state, "known": known}
    groups["low cost"] = context.low_cost_states(network, rng).propose(towards[: LOW_COST.walks])
    groups["late"] = context.baseline.test_set.late_points[shard.index :: shard.count]
    points = np.vstack(list(groups.values()))
    initial = SolvedStates(points, solve_each(mpc, points), len(fresh))
    feasible = np.array([each.solved for each in initial.solutions], bool)
    # The test set keeps the feasible initial states alone, in their order.
    group = np.repeat(list(groups), [len(each) for each in groups.values()])[feasible]

    test_set, rollouts = solve_test_set(
        mpc, initial, shard.sample, steps, always_multistart=False, extend=False
    )
    try:
        baseline = MPCBaseline(
            mpc,
            test_set,
            steps,
            context.strict_goal,
            always_multistart=False,
            evaluator=loop.evaluator,
        )
    except NoBaseline as reason:
        verdict = without_evidence("baseline", str(reason))
        finding = Finding(verdict=verdict, violations=[], failure_rate=0, complete=False)
        return finding, aggregate(context.model, initial, rollouts)
    required = np.flatnonzero(group == "known").tolist()
    baseline, evidence = search(
        loop,
        baseline,
        mpc,
        rng,
        effort=2 * context.baseline.test_set.drawn,  # the verdict's test set is twice as large
        shard=shard.index,
        shards=shard.count,
        required=required,
        stop_at=context.goal,
        decide_mean=False,
    )
    feasible_suspects = np.sum(group == "suspect") / max(len(suspects), 1)
    finding = _finding(context, loop, baseline, evidence, suspect_rate * feasible_suspects)

    labels = Labels([], [], None, {})
    if finding.verdict.verdict == "fail" and context.model.values:  # the round labels for itself
        worst = baseline.test_set.points[hardest(baseline, evidence)]
        labels = Labels([], [], HardStates.not_compared(context.model, worst), {})
    elif finding.verdict.verdict == "fail":
        compete, budget = False, shard.policies
        if finding.is_near_miss:
            budget //= COUNTEREXAMPLE_SEARCH.near_miss_divisor
        else:
            worst = baseline.test_set.points[hardest(baseline, evidence)]
            lowest_cost = context.demonstrations.lowest_cost
            compete = network.heads > 1 or optima_compete(mpc, worst, lowest_cost)
        if compete:
            budget *= COUNTEREXAMPLE_SEARCH.branch_factor
        rows = np.arange(len(context.demonstrations.x))[shard.index :: shard.count]
        labels = label(network, context, baseline, evidence, rollouts, rows, budget, compete, rng)
        update = {"relabelled": len(labels.relabelled), "optima_compete": compete}
        finding = finding.model_copy(update=update)
    if context.robust:
        finding, estimates = falsify_output_feedback(
            network, context, finding, shard.initial_states, shard.policies // 2, rng
        )
        labels.others.append(estimates)
    if "worst" in finding.verdict.faults and not (finding.optima_compete or context.model.values):
        divisor = COUNTEREXAMPLE_SEARCH.near_miss_divisor if finding.is_near_miss else 1
        labels.rollouts.extend(label_low_cost(network, context, shard.policies // divisor, rng))
    return finding, aggregate(
        context.model,
        initial,
        rollouts + labels.rollouts,
        labels.others,
        labels.hard_states,
        labels.relabelled,
    )


def _screen(
    context: TrainingContext, loop: NominalLoop, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Runs the network alone, and returns some initial states that look bad, and their share."""
    points = context.region.draw(rng, count)
    if not len(points):
        return points, 0.0
    bad = looks_bad(context.baseline, monte_carlo(loop, points, context.baseline.steps))
    # Many lie where the MPC is infeasible too. Those that probably do not come first.
    order = np.argsort(-context.region.probability(points[bad]), kind="stable")
    return points[bad][order[: COUNTEREXAMPLE_SEARCH.max_suspects]], float(bad.mean())


def _finding(
    context: TrainingContext,
    loop: NominalLoop,
    baseline: MPCBaseline,
    evidence: Evidence,
    suspect_rate: float,
) -> Finding:
    verdict, comparison = decide(loop, baseline, evidence), evidence.comparison
    refutation = None
    if verdict.faults:
        # The mean is left to the verdict, whose own sample is the larger.
        users = baseline.with_goal(context.goal)
        compared = compare(users, evidence.rollouts, evidence.simulated)
        refutation = refute(loop, users, evidence.rollouts, compared)
    sample_rate = np.mean(comparison.failed[evidence.in_sample])
    return Finding(
        verdict=verdict.model_copy(update={"compared_run": None}),
        violations=comparison.violations.max(axis=0).tolist(),
        failure_rate=suspect_rate + COUNTEREXAMPLE_SEARCH.sample_weight * sample_rate,
        complete=verdict.verdict == "fail" or not evidence.unchecked.size,
        refutation=refutation,
        counterexamples=worst_failures(baseline, comparison).tolist(),
    )
