"""The one score by which a round compares networks, all from the same initial states.

A run's *usage* u is the largest share that it takes of any allowance of the strict goal. The score
is the sum of log(1 + u^4) over all runs. A run well within the goal thus adds next to nothing, and
one that misses it adds more the further it does, but cannot outweigh all the others.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import TypeVar

import numpy as np

from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.screening import stays_bad
from manifold_mpc.training.auto.tuning import SCORE
from manifold_mpc.training.data.hard_states import HardStates
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.runs.baseline import MPCBaseline
from manifold_mpc.validation.runs.monte_carlo import monte_carlo

Candidate = TypeVar("Candidate")


def score(context: TrainingContext, network: PolicyNetwork) -> float:
    """Scores a network on the validation set and from all hard states. Lower is better.

    The mean cost counts like one more run for each run of the sample.
    """
    goal = context.strict_goal
    comparison, bad = context.on_validation_set(network)
    usages = [
        np.full(bad.sum(), SCORE.failure_usage),
        hard_state_usages(context.baseline, context.loop(network), context.hard_states),
    ]
    for ratios in (comparison.ratio, context.output_feedback_ratios(network)):
        if len(ratios):
            usages.append(_usage(ratios - 1, goal.worst_cost_ratio - 1))
            usages.append(_usage(np.full(len(ratios), mean_excess(ratios)), goal.cost_ratio - 1))
    return float(np.log1p(np.concatenate(usages) ** 4).sum())


def hard_state_usages(baseline: MPCBaseline, loop: NominalLoop, hard: HardStates) -> np.ndarray:
    """Returns the usage of the loop's run from each hard state."""
    if not len(hard.points):
        return np.empty(0)
    runs = monte_carlo(loop, hard.points, baseline.steps)
    cost = _usage((runs.cost - hard.mpc_cost) / hard.normalizer, baseline.goal.worst_cost_ratio - 1)
    beyond_mpc = (runs.violations - hard.mpc_violations)[:, baseline.evaluator.hard]
    violation = _usage(beyond_mpc, baseline.tolerance).max(axis=1, initial=0)
    excused = (hard.mpc_violations > baseline.tolerance).any(axis=1)
    failure = np.where(stays_bad(baseline, loop, runs) & ~excused, SCORE.failure_usage, 0)
    return np.maximum.reduce([cost, violation, failure])


def mean_excess(ratios: np.ndarray) -> float:
    """Returns the mean of the cost ratios less one, with no credit for beating the MPC."""
    return float(np.mean(np.clip(ratios, 1, SCORE.max_ratio) - 1))


def best_by(score_of: Callable[[Candidate], float], candidates: Iterable[Candidate]) -> Candidate:
    """Returns the first of the candidates whose score is not clearly above the lowest.

    They come in the order of preference, since a back-off or an offset correction has a use that
    these runs may not show. No further candidate is made if the first is as good as any can be.
    """
    score_of, seen = cache(score_of), []
    for candidate in candidates:
        seen.append(candidate)
        if score_of(seen[0]) <= SCORE.slack:
            break
    allowed = SCORE.factor * min(map(score_of, seen)) + SCORE.slack
    return next(each for each in seen if score_of(each) <= allowed)


def _usage(excess: np.ndarray, allowance: float) -> np.ndarray:
    """An excess that is not known counts as none."""
    usage = np.nan_to_num(excess, nan=0, posinf=np.inf) / max(allowance, 1e-9)
    return np.clip(usage, 0, SCORE.max_usage)
