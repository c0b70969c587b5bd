"""The whole search for a nominal counterexample: in the test set, and then beyond it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.validation.metrics.tuning import FALSIFICATION
from manifold_mpc.validation.nominal.falsification import Evidence, falsify, misses
from manifold_mpc.validation.nominal.optimization import propose_counterexamples
from manifold_mpc.validation.nominal.screening import screen
from manifold_mpc.validation.nominal.tuning import OPTIMIZATION, SCREENING
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.test_set import plans_of, solve_each


def search(
    loop: NominalLoop,
    baseline: MPCBaseline,
    mpc: MPC,
    rng: np.random.Generator,
    *,
    effort: int,
    shard: int = 0,
    shards: int = 1,
    required: Sequence[int] = (),
    stop_at: Goal | None = None,
    decide_mean: bool = True,
) -> tuple[MPCBaseline, Evidence]:
    """Returns the baseline with the initial states that were found, and the evidence from all.

    Unless the test set has a counterexample, further random initial states are screened and the
    optimizer is run. Their budgets are those for a test set of `effort` initial states, and
    this `shard` does its part of both. The other arguments are those of `falsify`, of which
    only training turns off `decide_mean`.
    """
    stop_at, test_set = stop_at or baseline.goal, baseline.test_set
    first = falsify(loop, baseline, required, decide_mean, stop_at)
    fails = misses(first.comparison, stop_at).any() or first.mean_cost.ratio > stop_at.cost_ratio
    if fails or effort < OPTIMIZATION.min_effort:
        return baseline, first
    share = slice(shard, None, shards)
    proposed = propose_counterexamples(loop, baseline, mpc, rng, effort=effort, share=share)
    baseline = _with_points(baseline, mpc, proposed)
    required = [*required, *range(len(test_set.points), len(baseline.test_set.points))]
    screening = None
    # Further suspects must not take the runs of the MPC that those of the test set need.
    if first.suspects + SCREENING.mpc_runs < FALSIFICATION.max_suspects:
        screening = screen(loop, baseline, mpc, effort // shards, rng, in_training=not decide_mean)
        baseline = _with_points(baseline, mpc, screening.suspects)
    evidence = falsify(loop, baseline, required, decide_mean, stop_at)
    return baseline, replace(evidence, screening=screening)


def _with_points(baseline: MPCBaseline, mpc: MPC, points: np.ndarray) -> MPCBaseline:
    """Returns the baseline with the feasible ones of these initial states after its own."""
    solutions = solve_each(mpc, points)
    points = points[np.array([each.solved for each in solutions], bool)]
    solutions = [each for each in solutions if each.solved]
    if not solutions:
        return baseline
    model, evaluator, old = mpc.model, baseline.evaluator, baseline.test_set
    planned = evaluator(points, model.split(points)[1][:, None], plans_of(model, solutions))
    more = (0, len(points))
    test_set = replace(
        old,
        points=np.vstack([old.points, points]),
        optimal_cost=np.append(old.optimal_cost, [each.cost for each in solutions]),
        planned_violations=np.vstack(
            [old.planned_violations, np.where(evaluator.hard, 0.0, planned.peak_violations)]
        ),
        uniform=np.pad(old.uniform, more),
        sampled=np.pad(old.sampled, more),
        late=np.pad(old.late, more, constant_values=True),  # they are not among the draws
    )
    return baseline.extended(test_set)
