"""The scores of controllers and observers, as jobs store them and as the report reads them."""

import numpy as np

from manifold_mpc.export.verification.footprint import Footprint
from manifold_mpc.files import Record
from manifold_mpc.scoring.labels import Label, ObserverLabel
from manifold_mpc.stored import Stored
from manifold_mpc.validation.metrics.verdict import Run, Verdict


class PolicyError(Stored):
    split: str
    input: str
    step: int
    mse: float
    variance: float


class InverseError(Stored):
    split: str
    variable: str
    mse: float
    points: int
    variance: float


class FitScores(Stored):
    failure: str | None = None
    """Why it could not be fitted. Then nothing else is known."""
    maps: dict[str, Record] = {}
    """Each map's diagnostics, which differ by its kind."""


class ObserverScores(FitScores):
    errors: list[InverseError] = []


class ControllerScores(FitScores, Footprint):
    verdict: Verdict
    policies: int | None = None
    errors: list[PolicyError] = []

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
        return float(np.mean([row.mse / (row.variance or 1.0) for row in self._first] or np.nan))

    @property
    def kept_phi(self) -> list[float]:
        return next((found["phi_r2"] for found in self.maps.values() if "phi_r2" in found), [])


class LoopScore(Stored):
    """NaN if the MPC ran away from every start."""

    starts: int
    dropped: int
    """Further starts, from which the MPC itself ran away."""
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


class ClosedLoopScores(Stored):
    noisy: LoopScore | None = None
    quiet: LoopScore | None = None
    scenarios: dict[str, Run] = {}


class Entry(Label, ControllerScores, ClosedLoopScores):
    """All that is known of one controller."""

    rank: int | None = None

    @property
    def loop(self) -> LoopScore:
        assert self.noisy, "only a fitted controller of a system with a model has run"
        return self.noisy

    def row(self) -> Record:
        return dict(self) | {"first_move_mse": self.first_move_mse, "scored_on": self.scored_on}


class ObserverEntry(ObserverLabel, ObserverScores):
    pass


class Effort(Stored):
    """What the implicit MPC did in the runs that controllers are compared with."""

    solves: int
    unsolved: int
    seconds: float
    worst_seconds: float
    solver: str
    """The fastest that we have for this problem, which takes those `seconds` for a move."""
    redrawn: int
    """Starts that were drawn again, as the MPC could not be solved there."""
    note: str | None
    idle_cost_ratio: float
    """Of holding every input at the middle of its range: what no control at all costs."""


class Summary(Stored):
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
