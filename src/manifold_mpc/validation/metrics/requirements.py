"""The rows of a verdict's table: each requirement, its threshold, and what was measured."""

import math
from collections.abc import Sequence
from typing import Literal

from manifold_mpc.stored import Stored

Unit = Literal["ratio", "share", "count"]

_NAMES_AND_UNITS: dict[str, tuple[str, Unit]] = {
    "fit": ("Training succeeds", "count"),
    "mean": ("Mean cost ratio", "ratio"),
    "worst": ("Worst cost ratio", "ratio"),
    "overstep": ("Constraint violation", "share"),
    "outside": ("Constraint violation at steady state", "share"),
    "diverges": ("Diverging runs", "count"),
    "restless": ("Convergence (remaining motion)", "share"),
    "unstable": ("Local stability (spectral radius)", "ratio"),
    "offset": ("Set point error", "share"),
    "estimator": ("Steady-state error due to the estimator", "share"),
    "export": ("Difference between C and Python", "share"),
    "size": ("Number of weights", "count"),
    "model": ("Evidence: a model to simulate", "count"),
    "baseline": ("Evidence: an MPC baseline", "count"),
    "draws": ("Evidence: initial states drawn", "count"),
    "sample": ("Evidence: random runs compared", "count"),
    "unsolved": ("Evidence: initial states left unsolved", "count"),
    "comparable": ("Evidence: random runs that the MPC completes", "count"),
    "length": ("Evidence: the MPC settles within a run", "count"),
    "unchecked": ("Evidence: suspect runs left unchecked", "count"),
}


class Requirement(Stored):
    """One requirement of a pass, with the result of testing it."""

    key: str
    """The code that `Verdict.faults` has if it does not hold, or a kind of evidence."""
    holds: bool | None
    """None if that is not known, which includes that there is too little evidence."""
    threshold: float | None = None
    measured: float | None = None
    at_least: bool = False
    """Whether the threshold is a lower bound, and not an upper one."""
    condition: str = ""
    """What sets the simulations apart from the nominal ones, such as "with output feedback"."""

    @property
    def name(self) -> str:
        return _NAMES_AND_UNITS[self.key][0]

    @property
    def unit(self) -> Unit:
        """A share is one of a constraint's size, or of a variable's range."""
        return _NAMES_AND_UNITS[self.key][1]

    @property
    def title(self) -> str:
        return f"{self.name} {self.condition}".strip()

    @property
    def threshold_text(self) -> str:
        if self.threshold is None:
            return ""
        return f"{'>=' if self.at_least else '<='} {_text(self.threshold, self.unit, digits=10)}"

    @property
    def measured_text(self) -> str:
        if self.measured is None:
            return ""
        return measured_text(self.measured, threshold=self.threshold, unit=self.unit)


def measured_text(value: float, *, threshold: float | None, unit: Unit) -> str:
    """Formats a value, with enough digits to tell it from a threshold that it exceeds."""
    fewest = 5 if unit == "ratio" else 3
    if threshold is None or not value > threshold:
        return _text(value, unit, fewest)
    differing = (n for n in range(fewest, 17) if _text(value, unit, n) != _text(threshold, unit, n))
    return _text(value, unit, next(differing, fewest))


def _text(value: float, unit: Unit, digits: int) -> str:
    if not math.isfinite(value):
        return "not finite"
    if unit == "count":
        return f"{value:,.0f}"
    return f"{100 * value:.{digits}g}%" if unit == "share" else f"{value:.{digits}g}"


def too_few(key: str, *, needed: float, found: int, condition: str = "") -> Requirement:
    """Returns the row for a kind of evidence of which there is too little."""
    return Requirement(
        key=key, threshold=needed, measured=found, at_least=True, holds=None, condition=condition
    )


def too_many(key: str, *, allowed: float, found: int, condition: str = "") -> Requirement:
    """Returns the row for a kind of gap in the evidence of which there are too many."""
    return Requirement(key=key, threshold=allowed, measured=found, holds=None, condition=condition)


def with_failures(rows: Sequence[Requirement], others: Sequence[Requirement]) -> list[Requirement]:
    """Returns `rows`, with each of `others` that does not hold in place of its namesake."""
    merged = {row.title: row for row in rows}
    merged |= {row.title: row for row in others if row.holds is False}
    return list(merged.values())
