"""Solving the MPC where falsification found a network poor, for the next round to learn from."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.mpc.ocp.solution import Solution
from manifold_mpc.simulation.mpc_rollouts import MPCRollout, MPCSimulator
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.tuning import COUNTEREXAMPLE_SEARCH
from manifold_mpc.training.data.branches import solve_branches
from manifold_mpc.training.data.hard_states import HardStates
from manifold_mpc.training.data.perturbed_states import solve_perturbed
from manifold_mpc.training.data.relabelling import relabel
from manifold_mpc.training.data.tuning import BRANCHES, LOW_COST
from manifold_mpc.training.data.visited_states import before_late_violations, solve_along_rollouts
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.nominal.falsification import Evidence, rankings
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.test_set import SolvedStates


@dataclass(frozen=True)
class Labels:
    """The new solutions of one shard."""

    rollouts: list[MPCRollout]
    others: list[SolvedStates]
    hard_states: HardStates | None
    relabelled: dict[int, Solution]


def hardest(baseline: MPCBaseline, evidence: Evidence) -> np.ndarray:
    """Returns the indices of the runs that failed and of those that look as if they would."""
    comparison, tuning = evidence.comparison, COUNTEREXAMPLE_SEARCH
    count = max(tuning.min_hard_states, int(comparison.failed.sum()))
    worst = comparison.indices[np.lexsort((-comparison.ratio, ~comparison.failed))[:count]]
    queues = [worst[: tuning.max_failed_states], evidence.unchecked[: tuning.max_failed_states]]
    queues += [each[: tuning.ranked_states] for each in rankings(baseline, evidence.rollouts)[:2]]
    in_turn = sorted((place, int(index)) for queue in queues for place, index in enumerate(queue))
    return np.array(list(dict.fromkeys(index for _, index in in_turn)), int)


def label(
    network: PolicyNetwork,
    context: TrainingContext,
    baseline: MPCBaseline,
    evidence: Evidence,
    sample: list[MPCRollout],
    rows: np.ndarray,
    budget: int,
    with_branches: bool,
    rng: np.random.Generator,
) -> Labels:
    """Solves `budget` policies: along the hardest runs, beside them, and again at some `rows`.

    `sample` has the MPC's runs so far. `with_branches` spends most on finding the best optima.
    """
    mpc, model, loop = context.mpc, context.model, context.loop(network)
    demonstrations, steps = context.demonstrations, context.baseline.steps
    indices = hardest(baseline, evidence)
    points, lengths = baseline.test_set.points[indices], evidence.rollouts.steps[indices]
    late = before_late_violations(loop, points, lengths, baseline.tolerance)
    points = np.vstack([late, points])
    compared = HardStates.compared(baseline, evidence.comparison, indices, steps)
    hard_states = HardStates.joined([compared, HardStates.not_compared(model, points)])

    rollouts: list[MPCRollout] = []
    others = []
    if with_branches:
        fresh = context.region.draw(rng, int(BRANCHES.fresh_share * budget))
        runs = int(BRANCHES.run_share * budget) // model.horizon
        solved, rollouts = solve_branches(
            mpc, loop, points, fresh, demonstrations.lowest_cost, runs, rng
        )
        others.append(solved)
        budget -= len(fresh) + runs * model.horizon

    predicted = context.controller(network)(demonstrations.x)
    relabelling = relabel(mpc, loop, demonstrations, predicted, rows, budget // 2, rng)
    half = (budget - relabelling.solves) // 2
    rollouts += solve_along_rollouts(mpc, loop, points, steps, half)
    others.append(solve_perturbed(mpc, sample + rollouts, half, rng))
    return Labels(rollouts, others, hard_states, relabelling.solutions)


def label_low_cost(
    network: PolicyNetwork, context: TrainingContext, budget: int, rng: np.random.Generator
) -> list[MPCRollout]:
    """Spends `budget` solves on short runs of the MPC from initial states with a low cost."""
    walks, loop = context.low_cost_states(network, rng), context.loop(network)
    points, count = context.model.box[:0], budget // LOW_COST.labelled_steps
    while len(points) < count:
        walks.explore(loop, context.baseline)
        points = np.vstack([points, walks.propose(context.model.draw(rng, LOW_COST.walks))])
    simulator = MPCSimulator(context.mpc, loop.evaluator, always_multistart=False)
    return simulator.short_runs(points[:count], LOW_COST.labelled_steps)
