"""The sentences of a verdict that the nominal and the output-feedback validation share."""

from dataclasses import dataclass

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.validation.metrics.mean_cost import MeanCost
from manifold_mpc.validation.metrics.requirements import Requirement, Unit, measured_text
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE
from manifold_mpc.validation.metrics.verdict import Verdict, percent

DIVERGES = "the closed loop diverges, although it does not with the MPC"


@dataclass(frozen=True)
class Fault:
    """A requirement that failed, and the run that shows it best."""

    kind: str
    row: int
    """The run's row in the comparison with the MPC."""
    text: str
    """A clause that says what failed and by how much."""
    index: int | None = None
    """The constraint or the set point that failed."""


@dataclass(frozen=True)
class Shortfall:
    """A requirement that the evidence does not settle, with a clause on why and what to do."""

    requirement: Requirement
    text: str


def share(value: float) -> str:
    """Formats a share of a range or of a constraint's size as a percentage."""
    return measured_text(value, threshold=None, unit="share")


def _against(value: float, threshold: float, unit: Unit) -> str:
    return measured_text(value, threshold=threshold, unit=unit)


def violation(name: str, *, amount: float, size: float, goal: Goal, beyond_mpc: bool) -> str:
    """Describes a constraint violation, whose `amount` is a share of the constraint's `size`."""
    if amount == float("inf"):
        return f"the closed loop reaches a state where `{name}` cannot be evaluated"
    return (
        f"the controller violates `{name}` by {amount * size:.3g}"
        f"{' more than the MPC does' if beyond_mpc else ''}, which is "
        f"{_against(amount, goal.overstep, 'share')} of the constraint's size (the goal: "
        f"{100 * goal.overstep:g}%)"
    )


def not_converging(motion: float) -> str:
    """Describes a run that does not settle."""
    return (
        f"the closed loop does not converge: it still moves by {share(motion)} of a state's range "
        "long after the MPC has settled"
    )


def worst_cost(ratio: float, goal: Goal) -> str:
    """Describes a run that costs too much."""
    return (
        f"the closed-loop cost is {_against(ratio, goal.worst_cost_ratio, 'ratio')} times the "
        f"MPC's (the goal: {goal.worst_cost_ratio:g})"
    )


def mean_cost(ratio: float, goal: Goal) -> str:
    """Describes a mean cost that is too high."""
    return (
        f"the mean closed-loop cost is {_against(ratio, goal.cost_ratio, 'ratio')} times the "
        f"MPC's (the goal: {goal.cost_ratio:g})"
    )


def undecided_mean(mean: MeanCost, goal: Goal) -> str:
    """Describes a mean cost whose upper confidence bound is above the goal."""
    return (
        f"the mean cost ratio of {mean.ratio:.5g} is too close to the goal of {goal.cost_ratio:g} "
        f"to decide: its upper bound is {_against(mean.bound, goal.cost_ratio, 'ratio')}. Raise "
        "`stress.sample`, or lower `goal.worst_cost_ratio`"
    )


def small_sample(size: int) -> str:
    """Describes a random sample that is too small for a pass."""
    return (
        f"only {size} random runs could be compared with the MPC, and a pass needs "
        f"{ACCEPTANCE.min_sample}. Raise `stress.sample` and `stress.starts`"
    )


def fail_reason(
    faults: list[Fault], *, origin: str, worst_ratio: float, condition: str = ""
) -> str:
    """Says what failed and by how much. `origin` says where the first fault's run starts."""
    first, *others = faults
    if first.kind == "mean":
        clause = f"{first.text}. The highest ratio, {worst_ratio:.5g}, is in the run from {origin}"
    else:
        clause = f"from {origin}, {first.text}"
    opening = f"in the simulations {condition}, {clause}" if condition else clause
    sentences = [f"{opening[0].upper()}{opening[1:]}."]
    for fault in others:
        elsewhere = fault.kind != "mean" and fault.row != first.row
        sentences.append(f"{'In another run' if elsewhere else 'Also'}, {fault.text}.")
    return " ".join(sentences)


def unknown_reason(shortfall: Shortfall) -> str:
    """Says which evidence is missing, and how to get it."""
    where = f" {shortfall.requirement.condition}".rstrip()
    return f"No counterexample was found{where}, but {shortfall.text}."


def pass_reason(verdict: Verdict) -> str:
    """States the evidence for a pass, what it excludes, and where the MPC falls short."""
    sentences = [_evidence(verdict)]
    if (verdict.limits_starts or 0) > (verdict.starts or 0):
        sentences.append(_screening(verdict))
    if verdict.excluded is not None:
        sentences.append(_excluded(verdict.excluded))
    if verdict.robust and verdict.robust.warning:
        sentences.append(verdict.robust.warning)
    return " ".join(sentences)


def warm_up(samples: int) -> str:
    """States the condition of a verdict whose runs began with a warm-up."""
    return (
        f"This verdict holds only if the loop tracks the plant with `follow` for {samples:,} "
        f"sample{'' if samples == 1 else 's'} before the controller takes over "
        "(`closed_loop.warm_up`)."
    )


def _screening(verdict: Verdict) -> str:
    held = "did not diverge" if verdict.excluded is None else "kept the hard constraints"
    return (
        f"The nominal loop {held} from {verdict.limits_starts:,} random initial states, so with "
        f"{ACCEPTANCE.confidence:.0%} confidence that holds for at least "
        f"{percent(verdict.limits_bound or 0)} of them all."
    )


def _excluded(count: int) -> str:
    if not count:
        return "No initial state was excluded from the test of the hard constraints."
    subject, them = ("initial state was", "it") if count == 1 else ("initial states were", "them")
    return (
        f"{count:,} {subject} excluded, because the MPC cannot keep the hard constraints from "
        f"{them} even with the true state and the true constants."
    )


def _evidence(verdict: Verdict) -> str:
    confidence, robust = f"with {ACCEPTANCE.confidence:.0%} confidence", verdict.robust
    simulated = (verdict.starts or 0) - (verdict.set_aside or 0)
    bound = percent(verdict.share_bound or 0)
    if robust is None:
        return (
            f"Simulations from {simulated:,} new initial states found no counterexample, and the "
            f"{verdict.sample or 0:,} random ones that were compared with the MPC show "
            f"{confidence} that the goal holds from at least {bound} of the initial states that "
            "the MPC can handle."
        )
    return (
        f"{simulated:,} nominal simulations and {robust.runs:,} {robust.condition} found no "
        f"counterexample, so {confidence} the goal holds in at least {bound} and "
        f"{percent(robust.share_bound)}, respectively, of the runs that the MPC can handle."
    )
