"""The best of the rounds of `auto`, and what stood in its way if that is not good enough."""

from collections.abc import Sequence
from pathlib import Path

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.errors import FitError
from manifold_mpc.regressors.base import Fit
from manifold_mpc.training.auto import sequence
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.tuning import ADVICE, TRAINING
from manifold_mpc.training.fit.policy_network import PolicyNetwork


def choose(networks: Sequence[Path], falsifications: Sequence[Path], goal: Goal) -> Fit:
    """Returns the network to deliver, with the record of all rounds as its diagnostics."""
    rounds = sequence.read_rounds(networks, falsifications)
    stored = [sequence.read_meta(path) for path in networks]
    failure = next((meta["failure"] for meta in stored if "failure" in meta), None)
    if not rounds:
        raise FitError(failure)
    chosen = _chosen(rounds, goal)
    refutations = [each.refutation for each in rounds[chosen].findings if each.refutation]
    details = {"findings": {"__all__": {"refutation", "counterexamples"}}}
    diagnostics = {
        "policies": rounds[chosen].policies,
        "rounds": [each.model_dump(exclude=details) for each in rounds],
        "chosen": chosen,
        "refutation": refutations[0].model_dump() if refutations else None,
        "counterexamples": sequence.counterexamples_of(rounds),
        "obstacle": obstacle(rounds, rounds[chosen], goal, failure),
        "sizes": [each for meta in stored for each in meta.get("tried", [])],
    }
    return Fit(PolicyNetwork.load(networks[chosen]).layers, diagnostics)


def provisional_verdict(teacher: Round, goal: Goal) -> str | None:
    """Returns what is known before distillation begins, if the large network meets the goal."""
    mean, worst = teacher.worst("cost_ratio"), teacher.worst("worst_cost_ratio")
    if not teacher.meets(goal) or mean is None or worst is None:
        return None
    return (
        f"provisional verdict: a network of {teacher.weights:,} weights met the goal in training's "
        f"own tests, with a cost ratio of {mean:.4f} and a worst one of {worst:.4f}. The search "
        "for a smaller network and the final validation follow."
    )


def _chosen(rounds: Sequence[Round], goal: Goal) -> int:
    best = sequence.best_of(rounds, goal)
    distilled = [number for number, each in enumerate(rounds) if each.distilled]
    if not distilled:
        return best
    if sequence.is_as_good(rounds[distilled[-1]], rounds[best], goal):
        return distilled[-1]
    best_distilled = min(reversed(distilled), key=lambda number: rounds[number].rank(goal))
    only_it_holds = rounds[best_distilled].meets(goal) and not rounds[best].meets(goal)
    return best_distilled if only_it_holds or rounds[best].is_too_large(goal) else best


def obstacle(
    rounds: Sequence[Round], chosen: Round, goal: Goal, failure: str | None = None
) -> str | None:
    """Returns why the chosen round misses the goal and what to try, or None if it meets it.

    `failure` is the error that ended the rounds early, if one did.
    """
    if failure and (chosen.is_too_large(goal) or not chosen.meets(goal)):
        return f"`auto` stopped because round {len(rounds) + 1} failed. {failure}"
    if chosen.is_too_large(goal):
        return (
            f"No network for this x* is as small as {goal.weights:,} weights. Raise `goal.weights`."
        )
    if chosen.meets(goal):
        return None
    best = rounds[sequence.best_of(rounds, goal)]
    if best.meets(goal):
        return (
            f"`auto` met the rest of the goal with {best.weights:,} weights, but with "
            f"{chosen.weights:,}, {chosen.faults_in_words}. Raise `goal.weights`, or `steps` and "
            "`shrink` of `auto`."
        )
    trained = [each for each in rounds if not each.distilled]
    why = ""
    if sequence.is_stuck(trained, goal):
        why = f", since the last {TRAINING.patience} brought it no nearer to the goal"
    return (
        f"`auto` gave up after {len(trained)} round(s){why}. In its best round, "
        f"{best.faults_in_words}. {_likely_cause(trained, best, goal)}"
    )


def _likely_cause(trained: Sequence[Round], best: Round, goal: Goal) -> str:
    if len(trained) == 1:
        return "It had only one round, so raise `rounds` of `auto`."
    if _is_improving(trained, goal):
        return "Its last round was clearly the nearest to the goal, so raise `rounds` of `auto`."
    if best.is_discrete:
        return (
            "With discrete inputs, one different choice can change the rest of a run. Raise "
            "`steps` of `auto`, which also labels more states, or narrow the `sample` ranges."
        )
    if trained[-1].heads > 1 or trained[-1].needs_heads:
        return (
            "The MPC has competing optima, so its control law jumps. Raise `policies` and `rounds` "
            "of `auto`, or make the optimum unique."
        )
    if best.held_out_error > TRAINING.overfitting * best.train_error:
        return (
            f"Its error is {best.held_out_error / best.train_error:.1f} times as large on new "
            "policies as on those that it was trained on, so they are too sparse. Raise "
            "`policies` of `auto`, or narrow the `sample` ranges."
        )
    return (
        "Its last round was no clear gain on the earlier ones. The control law may jump near the "
        "initial state named, or x* may not determine it. Narrow the `sample` ranges there, or "
        "raise `steps` of `auto`."
    )


def _is_improving(trained: Sequence[Round], goal: Goal) -> bool:
    """Returns whether each figure that the last round misses is clearly better than ever before."""
    *earlier, last = [each.usages(goal) for each in trained]
    missed = [figure for figure, usage in last.items() if usage > 1]
    return bool(missed) and all(
        last[figure] < ADVICE.improvement * min(each[figure] for each in earlier)
        for figure in missed
    )
