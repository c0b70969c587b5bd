"""What each round of `auto` did and found, and when the rounds are over."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.files import Record, write_arrays
from manifold_mpc.stored import Stored
from manifold_mpc.validation.metrics.verdict import Verdict

NEAR = 3  # times fewer policies are solved after a near miss
_FAULTS = {
    "diverges": "runs diverge",
    "overstep": "a limit is overstepped",
    "outside": "runs rest outside a limit",
    "restless": "runs do not settle",
    "unstable": "the equilibrium is unstable",
    "estimator": "the estimator leads to a wrong steady state",
    "offset": "a set point is missed",
    "worst": "single starts cost too much",
    "mean": "the mean cost is too high",
    "doubt": "the MPC fails from too many starts to tell",
}


def strict(goal: Goal) -> Goal:
    """What rounds aim for, so that the verdict's starts are unlikely to find the goal missed."""
    return Goal(
        cost_ratio=1 + 0.7 * (goal.cost_ratio - 1),
        worst_cost_ratio=1 + 0.6 * (goal.worst_cost_ratio - 1),
        overstep=0.5 * goal.overstep,
        weights=goal.weights,
    )


class Finding(Stored):
    """One shard of a round's stress test, against the strict goal."""

    verdict: Verdict
    violations: list[float]
    """The largest of each limit."""
    bad_share: float
    """Of the starts, those whose runs broke a limit or did not settle."""
    solves: int
    complete: bool = True
    """False if the MPC could not be asked about all that looked bad."""
    rechecked: int = 0
    improved: int = 0
    """Of the policies that were solved again, those that got cheaper or changed sides."""
    refutation: Verdict | None = None
    """The fail, if one of its starts breaks the user's own goal too."""
    counterexamples: list[list[float]] = []
    """Initial states from which it failed. Every later network is tested from them."""

    @property
    def is_near(self) -> bool:
        """Only the stricter goal is missed, and only by single starts. A short round will do."""
        return self.complete and not self.refutation and "mean" not in self.verdict.faults


class Candidate(Stored):
    """A network of the search for a smaller one, on the practice starts."""

    widths: list[int]
    weights: int
    c_seconds: float | None
    cost_ratio: float
    promising: bool


class Round(Stored):
    actions: list[str]
    weights: int
    policies: int
    train_error: float
    test_error: float
    """First-move errors, as shares of the move's variance."""
    undone: bool = False
    """Training through the closed loop did harm."""
    shrunk: bool = False
    findings: list[Finding] = []

    def worst(self, figure: str) -> float | None:
        values = [getattr(each.verdict, figure) for each in self.findings]
        return max((value for value in values if value is not None), default=None)

    @property
    def faults(self) -> list[str]:
        found = {fault for each in self.findings for fault in each.verdict.faults}
        found |= {"doubt" for each in self.findings if not each.complete}
        return [fault for fault in _FAULTS if fault in found]

    @property
    def trouble(self) -> str:
        return ", ".join(_FAULTS[fault] for fault in self.faults)

    @property
    def contested(self) -> float:
        rechecked = sum(each.rechecked for each in self.findings)
        return sum(each.improved for each in self.findings) / max(rechecked, 1)

    def cost_used(self, goal: Goal) -> float:
        """The share of the goal's allowance that the mean cost takes, or the worst start's."""
        return max(
            ((self.worst(key) or 1) - 1) / max(getattr(goal, key) - 1, 1e-6)
            for key in ("cost_ratio", "worst_cost_ratio")
        )

    def miss(self, goal: Goal) -> float:
        """How many times the goal's allowance the worst figure takes. At most one if it holds."""
        return max(
            self.cost_used(goal),
            (self.worst("overstep") or 0) / max(goal.overstep, 1e-6),
            2.0 * bool(set(self.faults) - {"overstep", "worst", "mean"}),
        )

    def badness(self, goal: Goal) -> tuple[float, ...]:
        """Among rounds that miss the goal, the share of bad runs says more than the one worst."""
        if (miss := self.miss(goal)) <= 1:
            return 0, miss
        return 1, sum(each.bad_share for each in self.findings), miss


def read_meta(path: Path) -> Record:
    with np.load(path) as archive:
        return json.loads(str(archive["meta"]))


def read_rounds(trained: Sequence[Path], probes: Sequence[Path]) -> list[Round]:
    """The rounds that ran, with all that was found against each, by later jobs too.

    Each has as many probes as the others.
    """
    rounds, size = [], len(probes) // max(len(trained), 1)
    for k, path in enumerate(trained):
        if "round" in (meta := read_meta(path)):
            found = [read_meta(each)["finding"] for each in probes[k * size : (k + 1) * size]]
            rounds.append(Round(**meta["round"] | {"findings": meta["round"]["findings"] + found}))
    for meta in map(read_meta, trained):
        if refuted := meta.get("refuted"):
            rounds[refuted["round"]].findings.append(Finding(**refuted["finding"]))
    return rounds


def counterexamples_of(rounds: Sequence[Round]) -> list[list[float]]:
    """The initial states from which the network of any of these rounds failed."""
    found = [tuple(p) for each in rounds for one in each.findings for p in one.counterexamples]
    return [list(point) for point in dict.fromkeys(found)]


def best_of(rounds: Sequence[Round], goal: Goal) -> int:
    """The best of the rounds that trained."""
    trained = [k for k, each in enumerate(rounds) if not each.shrunk]
    return min(reversed(trained), key=lambda k: rounds[k].badness(goal))


def leeway(full: Round, goal: Goal) -> float:
    """The share of the goal's allowance that a smaller network may take, if `full` has faults."""
    return min(1.1 * full.miss(goal), 0.9) if full.faults else 0.0


def is_as_good(smaller: Round, full: Round, goal: Goal) -> bool:
    return not smaller.faults or smaller.miss(goal) <= leeway(full, goal)


def needs_training(rounds: Sequence[Round], goal: Goal, most: int) -> bool:
    """Training ends when the strict goal holds, or the goal itself has held twice."""
    full = [each for each in rounds if not each.shrunk]
    met_twice = sum(each.miss(goal) <= 1 for each in full) > 1
    return not full or (len(full) < most and bool(full[-1].faults) and not met_twice)


def next_task(
    trained: Sequence[Path], probes: Sequence[Path], goal: Goal, most: int, shrinks: int
) -> Literal["train", "shrink"] | None:
    """Shrinking follows training if the goal holds or the network is too large.

    It ends at a small network that is as good. If it finds a counterexample to the large one,
    training goes on.
    """
    rounds = read_rounds(trained, probes)
    if len(rounds) < len(trained):
        return None
    if not rounds:
        return "train"
    best = rounds[best_of(rounds, goal)]
    if rounds[-1].shrunk and is_as_good(rounds[-1], best, goal):
        return None
    if needs_training(rounds, goal, most):
        return "train"
    wanted = best.miss(goal) <= 1 or best.weights > (goal.weights or np.inf)
    return "shrink" if wanted and sum(each.shrunk for each in rounds) < shrinks else None


def skip(path: Path) -> None:
    write_arrays(path, {}, {})
