"""A verdict, with the figures behind it."""

from typing import Literal

from manifold_mpc.files import Record
from manifold_mpc.stored import Stored

ORDER = ("pass", "unknown", "fail")


class Run(Stored):
    x: list[list[float]]
    u: list[list[float]]


class Witness(Stored):
    """A run that shows a fail, beside the MPC's from the same start."""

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


class Verdict(Stored):
    """docs/verdict.md defines each figure."""

    verdict: Literal["pass", "fail", "unknown"]
    reason: str
    faults: list[str] = []
    """Of: fit, diverges, overstep, restless, unstable, worst, mean, export."""
    cost_ratio: float | None = None
    worst_cost_ratio: float | None = None
    overstep: float | None = None
    offset: float | None = None
    spectral_radius: float | None = None
    locally_stable: bool | None = None
    c_gap: float | None = None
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
    witness: Witness | None = None

    def figures(self) -> Record:
        return self.model_dump(exclude={"witness", "faults"})


def percent(bound: float) -> str:
    """Rounded down, as rounding up would overstate a bound."""
    return f"{int(1000 * bound) / 10:g}%"
