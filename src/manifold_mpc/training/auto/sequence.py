"""The rounds of `auto` so far, and what the next one has to do.

Snakemake plans every round in advance. The file of a round's job holds one of these:

- `round`, with a network: the usual result, of training or of distillation.
- `tried` alone: distillation found no smaller network, which ends the rounds.
- `failure`: the fit failed, which ends the rounds too.
- nothing: the rounds were over already.

Distillation may also add `refuted`, a finding against the earlier round of its teacher. If it has
no smaller network then, the same job trains the large one further, and stores that as its `round`.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.files import Record, write_arrays
from manifold_mpc.training.auto.records import Finding, Round
from manifold_mpc.training.auto.tuning import DISTILLATION, TRAINING


def read_meta(path: Path) -> Record:
    """Reads what a job stored beside its arrays, without reading those."""
    with np.load(path) as archive:
        return json.loads(str(archive["meta"]))


def skip(path: Path) -> None:
    """Writes the file of a job that has nothing to do."""
    write_arrays(path, {}, {})


def read_rounds(networks: Sequence[Path], falsifications: Sequence[Path]) -> list[Round]:
    """Reads the rounds that ran, with all that was found against each, by later rounds too.

    `falsifications` has the same number of files for each of the `networks`, in their order.
    """
    shards = len(falsifications) // max(len(networks), 1)
    stored = [read_meta(path) for path in networks]
    rounds = []
    for number, meta in enumerate(stored):
        if "round" in meta:
            rounds.append(Round(**meta["round"]))
            for path in falsifications[number * shards : (number + 1) * shards]:
                rounds[-1].findings.append(Finding(**read_meta(path)["finding"]))
    for meta in stored:
        if refuted := meta.get("refuted"):
            rounds[refuted["round"]].findings.append(Finding(**refuted["finding"]))
    return rounds


def counterexamples_of(rounds: Sequence[Round]) -> list[list[float]]:
    """Returns the initial states from which the network of any of these rounds failed."""
    findings = [finding for each in rounds for finding in each.findings]
    points = [tuple(point) for finding in findings for point in finding.counterexamples]
    return [list(point) for point in dict.fromkeys(points)]


def best_of(rounds: Sequence[Round], goal: Goal) -> int:
    """Returns the index of the best round of training, and of the later one in a tie."""
    trained = [number for number, each in enumerate(rounds) if not each.distilled]
    return min(reversed(trained), key=lambda number: rounds[number].rank(goal))


def leeway(teacher: Round, goal: Goal) -> float:
    """Returns the share of the goal's allowance that a distilled network with faults may take."""
    if not teacher.faults:
        return 0.0
    return min(DISTILLATION.leeway_factor * teacher.usage(goal), DISTILLATION.max_leeway)


def is_as_good(distilled: Round, teacher: Round, goal: Goal) -> bool:
    """Returns whether a distilled network may take the place of its teacher."""
    return not distilled.faults or distilled.usage(goal) <= leeway(teacher, goal)


def needs_training(rounds: Sequence[Round], goal: Goal, max_rounds: int) -> bool:
    """Training ends when the strict goal holds, the user's has held twice, or it is stuck."""
    trained = [each for each in rounds if not each.distilled]
    if not trained:
        return True
    met_twice = sum(each.meets(goal) for each in trained) > 1
    has_ended = met_twice or not trained[-1].faults or is_stuck(trained, goal)
    return len(trained) < max_rounds and not has_ended


def is_stuck(trained: Sequence[Round], goal: Goal) -> bool:
    """Tells whether the latest rounds of one network have brought a far goal no nearer."""
    own = [each for each in trained if each.heads == trained[-1].heads]
    before, latest = own[: -TRAINING.patience], own[-TRAINING.patience :]
    if not before or latest[-1].needs_heads:
        return False
    best_usage = min(each.usage(goal) for each in before)
    best_rate = min(each.failure_rate for each in before)
    return best_usage > TRAINING.far_usage and not any(
        each.usage(goal) < TRAINING.progress * best_usage
        or each.failure_rate < TRAINING.progress * best_rate
        for each in latest
    )


def next_task(
    networks: Sequence[Path],
    falsifications: Sequence[Path],
    goal: Goal,
    max_rounds: int,
    max_distillations: int,
) -> Literal["train", "distil"] | None:
    """Returns what the next round does, or None if the rounds are over.

    Distillation follows training if the goal holds or the network is too large, and it ends at a
    small network that is as good. If it finds a counterexample to its teacher, training goes on.
    A network with several heads needs its size, so it is distilled only if it is too large.
    """
    rounds = read_rounds(networks, falsifications)
    if len(rounds) < len(networks):
        return None
    if not rounds:
        return "train"
    best = rounds[best_of(rounds, goal)]
    if rounds[-1].distilled and is_as_good(rounds[-1], best, goal):
        return None
    if needs_training(rounds, goal, max_rounds):
        return "train"
    wanted = (best.meets(goal) and best.heads == 1) or best.is_too_large(goal)
    allowed = sum(each.distilled for each in rounds) < max_distillations
    return "distil" if wanted and allowed else None
