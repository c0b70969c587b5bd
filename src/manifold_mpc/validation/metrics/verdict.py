"""A verdict, with the figures and the run behind it."""

from typing import Literal

from manifold_mpc.files import Record
from manifold_mpc.stored import Stored
from manifold_mpc.validation.metrics.requirements import Requirement, with_failures

ORDER = ("pass", "unknown", "fail")


class Run(Stored):
    """The states and the control inputs of one run, with one row a step."""

    x: list[list[float]]
    u: list[list[float]]


class Signal(Stored):
    """One quantity at each step of the controller's run and of the MPC's, in the user's units."""

    name: str
    own: list[float]
    mpc: list[float]
    set_point: list[float] | None = None
    lower: list[float] | None = None
    upper: list[float] | None = None
    at_end: bool = False
    """Whether the bounds apply only to the last step."""


class Failure(Stored):
    """Which quantity failed in a run, and when."""

    fault: str
    signal: Signal
    step: int
    """The step at which it is worst."""
    first: int
    last: int
    """The failure happens between these two steps."""


class ComparedRun(Stored):
    """A run of the controller, beside the MPC's from the same initial state."""

    own: Run
    mpc: Run
    state: int
    """The state in which the two differ most."""
    bounds: list[tuple[float | None, float | None]]
    """The bounds of the states, and then of the control inputs."""
    cost: Signal | None = None
    """The accumulated cost. Its last value includes the terminal cost."""
    references: dict[str, list[float]] = {}
    outputs: list[Signal] = []
    """The quantities that have a set point."""
    constraints: list[Signal] = []
    """The constrained quantities. Those that come nearest to a bound are first."""
    failure: Failure | None = None
    noise_ends: int | None = None
    """The step from which a noisy run goes on without noise."""


class Margin(Stored):
    """How far one uncertain constant can differ from the model's, to one side."""

    constant: str
    nominal: float
    side: str
    holds_to: float
    fails_at: float | None = None
    fault: str | None = None
    mpc_fails: bool | None = None


class WorstValue(Stored):
    """The worst value of one constraint in the user's units, and the run in which it occurs."""

    constraint: str
    quantity: str
    side: str
    """`upper`, `lower` or `equal`."""
    limit: float
    worst: float
    """In continuous time, this includes the time between samples."""
    worst_at_samples: float
    violation: float
    back_off: float
    soft: bool
    between_samples: bool
    """Whether the constraint is enforced there."""
    time: float
    plant: str
    """`nominal`, or `true` for a run with noise and model mismatch."""
    estimator: bool
    initial_state: str
    references: str
    parameters: str
    uncertain: str


class RobustFigures(Stored):
    """The figures of the runs with output feedback and model mismatch."""

    runs: int
    sample: int
    lost: int
    warm_up: int = 0
    """The samples of `follow` that came before each run."""
    cost_ratio: float
    set_point_error: float | None
    share_bound: float
    margins: list[Margin] = []
    worst: ComparedRun | None = None
    """The costliest run, if none failed."""
    condition: str = ""
    """What sets these runs apart from the nominal ones, such as "with output feedback"."""
    warning: str = ""
    """For a pass, a sentence on where the MPC itself falls short."""


class Verdict(Stored):
    """Says whether a controller meets its goal. The manual defines each figure."""

    verdict: Literal["pass", "fail", "unknown"]
    reason: str
    faults: list[str] = []
    """The keys of the requirements that failed, the gravest first."""
    requirements: list[Requirement] = []
    """A fail has one that does not hold, and an unknown has one that is not known."""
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
    excluded: int | None = None
    """The initial states from which even the MPC, knowing all, violates a hard constraint."""
    steps: int | None = None
    mpc_runs: int | None = None
    sample: int | None = None
    share: float | None = None
    share_bound: float | None = None
    limits_starts: int | None = None
    limits_bound: float | None = None
    confidence: float | None = None
    start: str | None = None
    compared_run: ComparedRun | None = None
    """The run that shows a fail or, if there is none, the one that cost most against the MPC's."""
    robust: RobustFigures | None = None
    limits: list[WorstValue] = []

    def figures(self) -> Record:
        """Returns the columns of verdicts.csv, which the saved controller holds too."""
        parts = {"compared_run", "faults", "requirements", "robust", "limits"}
        nominal = self.model_dump(exclude=parts)
        if self.robust is None:
            return nominal
        robust = self.robust.model_dump(exclude={"margins", "worst", "condition", "warning"})
        return nominal | {f"chain_{key}": value for key, value in robust.items()}


def with_counterexample(verdict: Verdict, known: Verdict) -> Verdict:
    """Turns a verdict into a fail, because of a counterexample that training found."""
    if verdict.verdict == "fail":
        return verdict
    update: Record = {
        "verdict": "fail",
        "reason": f"{known.reason} This counterexample was found during training. The initial "
        "states that were drawn for validation did not show the fault, so it is rare.",
        "faults": known.faults,
        "requirements": with_failures(verdict.requirements, known.requirements),
        "start": known.start,
        "compared_run": known.compared_run,
        "worst_cost_ratio": max(verdict.worst_cost_ratio or 0, known.worst_cost_ratio or 0),
        "overstep": max(verdict.overstep or 0, known.overstep or 0),
    }
    return verdict.model_copy(update=update)


def without_evidence(key: str, reason: str) -> Verdict:
    """Returns the `unknown` for a controller that could not be simulated beside the MPC."""
    return Verdict(
        verdict="unknown", reason=reason, requirements=[Requirement(key=key, holds=None)]
    )


def percent(bound: float) -> str:
    """Formats a lower bound as a percentage. It rounds down, so as not to overstate the bound."""
    digits = 1 if bound < 0.999 else 3
    return f"{int(100 * 10**digits * bound) / 10**digits:g}%"


def abridged(values: str) -> str:
    """Shortens a long initial state for a sentence. The verdict's `start` has all of it."""
    parts = values.split(", ")
    return values if len(parts) <= 20 else ", ".join([*parts[:2], "...", *parts[-5:]])
