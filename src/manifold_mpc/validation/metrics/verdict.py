"""A verdict, with the figures behind it."""

from typing import Literal

from manifold_mpc.files import Record
from manifold_mpc.stored import Stored

ORDER = ("pass", "unknown", "fail")


class Run(Stored):
    x: list[list[float]]
    u: list[list[float]]


class ComparedRun(Stored):
    """A run beside the MPC's from the same start."""

    own: Run
    mpc: Run
    state: int
    """The state that shows it best."""
    bounds: list[tuple[float | None, float | None]]
    """Of the states, then of the inputs."""
    limit: str | None = None
    """The limit that is broken."""
    excess: tuple[list[float], list[float]] = ([], [])
    """Over that limit at each step, in its size: the controller's and the MPC's."""


class Margin(Stored):
    """How far one constant can be off, to one side."""

    constant: str
    nominal: float
    side: str
    holds_to: float
    fails_at: float | None = None
    fault: str | None = None
    mpc_fails: bool | None = None


class RobustFigures(Stored):
    runs: int
    sample: int
    lost: int
    cost_ratio: float
    set_point_error: float | None
    share_bound: float
    margins: list[Margin] = []
    worst: ComparedRun | None = None
    """The costliest run, if none failed."""


class Verdict(Stored):
    """docs/verdict.md defines each figure."""

    verdict: Literal["pass", "fail", "unknown"]
    reason: str
    faults: list[str] = []
    """Any of fit, diverges, overstep, outside, restless, unstable, estimator, offset, worst, mean,
    export and size."""
    cost_ratio: float | None = None
    worst_cost_ratio: float | None = None
    overstep: float | None = None
    offset: float | None = None
    spectral_radius: float | None = None
    locally_stable: bool | None = None
    c_gap: float | None = None
    false_alarms: float | None = None
    starts: int | None = None
    infeasible: int | None = None
    unsolved: int | None = None
    set_aside: int | None = None
    steps: int | None = None
    mpc_runs: int | None = None
    sample: int | None = None
    share: float | None = None
    share_bound: float | None = None
    limits_bound: float | None = None
    confidence: float | None = None
    start: str | None = None
    compared_run: ComparedRun | None = None
    """The run that shows a fail or, if there is none, the one that cost most against the MPC's."""
    robust: RobustFigures | None = None

    def figures(self) -> Record:
        robust = self.robust.model_dump(exclude={"margins", "worst"}) if self.robust else {}
        own = self.model_dump(exclude={"compared_run", "faults", "robust"})
        return own | {f"chain_{key}": value for key, value in robust.items()}


def with_counterexample(verdict: Verdict, known: Verdict) -> Verdict:
    """A start that broke the goal in training still does, though no fresh one has met the fault."""
    if verdict.verdict == "fail":
        return verdict
    update: Record = {
        "verdict": "fail",
        "reason": f"{known.reason} That start was found during training. The "
        "verdict's fresh starts missed the fault, so it is rare.",
        "faults": known.faults,
        "start": known.start,
        "compared_run": known.compared_run,
        "worst_cost_ratio": max(verdict.worst_cost_ratio or 0, known.worst_cost_ratio or 0),
        "overstep": max(verdict.overstep or 0, known.overstep or 0),
    }
    return verdict.model_copy(update=update)


def percent(bound: float) -> str:
    """Rounded down, as rounding up would overstate a bound."""
    return f"{int(1000 * bound) / 10:g}%"


def abridged(values: str) -> str:
    """A start for a sentence. The verdict's `start` has all of it."""
    parts = values.split(", ")
    return values if len(parts) <= 20 else ", ".join([*parts[:2], "...", *parts[-5:]])
