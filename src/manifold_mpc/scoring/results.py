"""The scores of controllers and observers, as jobs store them and as the report reads them."""

import numpy as np

from manifold_mpc.export.verification.footprint import Footprint
from manifold_mpc.files import Record
from manifold_mpc.scoring.labels import Label, ObserverLabel
from manifold_mpc.stored import Stored
from manifold_mpc.validation.metrics.verdict import Run, Signal, Verdict


class PolicyError(Stored):
    """A controller's error in one control input at one step of the policy, on one split."""

    split: str
    input: str
    step: int
    mse: float
    variance: float


class InverseError(Stored):
    """An observer's error in one entry of x*, on one split."""

    split: str
    variable: str
    mse: float
    points: int
    variance: float


class FitScores(Stored):
    """What fitting a controller or an observer reported."""

    failure: str | None = None
    """Why it could not be fitted. Then nothing else is known."""
    maps: dict[str, Record] = {}
    """Each map's diagnostics, which differ by its kind."""


class ObserverScores(FitScores):
    """An observer's diagnostics and errors."""

    errors: list[InverseError] = []


class ControllerScores(FitScores, Footprint):
    """A controller's verdict, errors against the policies, and the size and speed of its C code."""

    verdict: Verdict
    identifier: str | None = None
    policies: int | None = None
    errors: list[PolicyError] = []
    heads: int = 1
    chosen_heads: list[int] = []
    """With several heads, the gate's choice at each row of training data that the figures show."""

    @property
    def scored_on(self) -> str:
        """`unseen`, or the best substitute that a data file has."""
        splits = {row.split for row in self.errors}
        return next((name for name in ("unseen", "test") if name in splits), "train")

    @property
    def _first(self) -> list[PolicyError]:
        split = self.scored_on
        return [row for row in self.errors if (row.split, row.step) == (split, 0)]

    @property
    def first_move_mse(self) -> float:
        return float(np.mean([row.mse for row in self._first] or np.nan))

    @property
    def unexplained(self) -> float:
        """The share of the first control input's variance that the controller does not explain."""
        return float(np.mean([row.mse / (row.variance or 1.0) for row in self._first] or np.nan))

    @property
    def kept_phi(self) -> list[float]:
        return next((found["phi_r2"] for found in self.maps.values() if "phi_r2" in found), [])


class LoopScore(Stored):
    """The scores of one set of random runs. They are NaN if the MPC diverged in all of them."""

    starts: int
    dropped: int
    """The further initial states, from which the MPC itself diverged."""
    cost_ratio: float = np.nan
    worst_cost_ratio: float = np.nan
    max_violation: float = np.nan
    settled_offset: float = np.nan
    diverged: int = 0
    cost: float = np.nan
    mpc_cost: float = np.nan
    mpc_max_violation: float = np.nan
    relative_violation: float = 0.0
    """Beyond the MPC's own, as a share of the constraint's spread."""


class TunedResponse(Stored):
    """A controller's run with a tunable constant at one end of its range."""

    value: float
    outputs: list[Signal]
    inputs: list[Signal]


class ClosedLoopScores(Stored):
    """A controller's scores with and without process noise, and its runs in the scenarios."""

    noisy: LoopScore | None = None
    quiet: LoopScore | None = None
    scenarios: dict[str, Run] = {}
    tunable: dict[str, list[TunedResponse]] = {}
    """The responses at both ends of each tunable constant's range."""


class Entry(Label, ControllerScores, ClosedLoopScores):
    """All that is known of one controller."""

    rank: int | None = None

    @property
    def loop(self) -> LoopScore:
        assert self.noisy, "only a fitted controller of a system with a model has run"
        return self.noisy

    def row(self) -> Record:
        """Returns the fields from which the tables take their columns."""
        return dict(self) | {"first_move_mse": self.first_move_mse, "scored_on": self.scored_on}


class ObserverEntry(ObserverLabel, ObserverScores):
    """All that is known of one observer."""


class Effort(Stored):
    """What the implicit MPC did in the runs that controllers are compared with."""

    solves: int
    unsolved: int
    seconds: float
    worst_seconds: float
    solver: str
    """The fastest that we have for this problem, which takes those `seconds` for a step."""
    redrawn: int
    """The initial states that were drawn again, as the MPC could not be solved there."""
    note: str | None
    idle_cost_ratio: float
    """The cost ratio of no control at all, with every input at the middle of its range."""


class Summary(Stored):
    """All controllers and observers of one system, ranked."""

    controllers: list[Entry]
    observers: list[ObserverEntry]
    recommended: int | None
    states: list[str]
    point: list[str]
    inputs: list[str]
    dt: float | None
    scenarios: dict[str, Record] = {}
    """What each scenario's figure draws."""
    mpc: Effort | None = None

    @property
    def fitted(self) -> list[Entry]:
        return [entry for entry in self.controllers if entry.failure is None]

    @property
    def ranked(self) -> list[Entry]:
        return sorted(self.fitted, key=lambda entry: entry.rank or 0)

    @property
    def best(self) -> Entry | None:
        return None if self.recommended is None else self.controllers[self.recommended]

    @property
    def studied(self) -> Entry | None:
        """The best controller that sees the state, which the studies need."""
        return next((entry for entry in self.ranked if not entry.history), None)
