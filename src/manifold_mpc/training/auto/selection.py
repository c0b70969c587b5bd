"""The best of the rounds of `auto`, and what stood in its way if that is not good enough."""

from collections.abc import Sequence
from math import inf
from pathlib import Path

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.errors import FitError
from manifold_mpc.regressors.base import Fit
from manifold_mpc.training.auto.records import (
    Round,
    best_of,
    counterexamples_of,
    is_as_good,
    read_meta,
    read_rounds,
)
from manifold_mpc.training.fit.policy_network import PolicyNetwork


def choose(trained: Sequence[Path], probes: Sequence[Path], goal: Goal) -> Fit:
    if not (rounds := read_rounds(trained, probes)):
        raise FitError(read_meta(trained[0])["failure"])
    best = full = best_of(rounds, goal)
    smaller = [k for k, each in enumerate(rounds) if each.shrunk]
    if smaller and is_as_good(rounds[smaller[-1]], rounds[full], goal):
        best = smaller[-1]
    elif smaller and rounds[full].weights > (goal.weights or inf):
        best = min(reversed(smaller), key=lambda k: rounds[k].badness(goal))
    refuted = [each.refutation for each in rounds[best].findings if each.refutation]
    brief = {"findings": {"__all__": {"refutation", "counterexamples"}}}
    diagnostics = {
        "policies": rounds[best].policies,
        "rounds": [each.model_dump(exclude=brief) for each in rounds],
        "chosen": best,
        "refutation": refuted[0].model_dump() if refuted else None,
        "counterexamples": counterexamples_of(rounds),
        "obstacle": _obstacle(rounds, best, full, goal),
        "sizes": [each for path in trained for each in read_meta(path).get("tried", [])],
    }
    return Fit(PolicyNetwork.load(trained[best]).layers, diagnostics)


def _clearly_better(this: Round, other: Round, goal: Goal) -> bool:
    shares = [sum(each.bad_share for each in one.findings) for one in (this, other)]
    return shares[0] < 0.7 * shares[1] or (
        shares[0] <= shares[1] and this.miss(goal) < 0.7 * other.miss(goal)
    )


def _obstacle(rounds: Sequence[Round], taken: int, best: int, goal: Goal) -> str | None:
    if rounds[taken].weights > (goal.weights or inf):
        return (
            f"No network for this x* is as small as {goal.weights:,} weights. Raise `goal.weights`."
        )
    if rounds[taken].miss(goal) <= 1:
        return None
    if rounds[best].miss(goal) <= 1:
        return (
            f"`auto` met the rest of the goal with {rounds[best].weights:,} weights, but with "
            f"{rounds[taken].weights:,}, {rounds[taken].trouble}. Raise `goal.weights`, or `steps` "
            "and `shrink` of `auto`."
        )
    chosen, rounds = rounds[best], [each for each in rounds if not each.shrunk]
    contested = max(each.contested for each in rounds[-2:])
    text = f"`auto` gave up after {len(rounds)} round(s). In its best, {chosen.trouble}. "
    if contested > 0.2:
        return text + (
            f"The MPC itself has competing optima: {contested:.0%} of the policies that fitted "
            "worst changed when they were solved again. Raise `solver.starts` and `policies` of "
            "`auto`, or make the optimum unique."
        )
    if chosen is rounds[-1] and (len(rounds) == 1 or _clearly_better(chosen, rounds[-2], goal)):
        return text + "It was still improving: raise `rounds` of `auto`."
    if chosen.test_error > 2 * chosen.train_error:
        return text + (
            f"Its error is {chosen.test_error / chosen.train_error:.1f} times as large on new "
            "policies as on those it knows, so they are too sparse: raise `policies` of `auto`, or "
            "narrow the `sample` ranges."
        )
    return text + (
        "More rounds no longer helped. The law may jump near the start named, or x* may not "
        "determine it. Narrow the `sample` ranges there, or raise `steps` of `auto`."
    )
