"""The effort that goes into finding each constraint's worst value."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LimitsTuning:
    """Each constraint's worst run is simulated again, and so are some others."""

    nominal_runs: int = 200
    """The further nominal runs in which peaks between samples are looked for."""
    robust_runs: int = 64
    """The same for the runs on the true plant."""
    max_steps: int = 100_000
    """Fewer such runs are taken if they would have more steps than this together."""
    intervals: int = 192
    """The sampling intervals of a batch of runs that are integrated with dense output."""
    large_plant_intervals: int = 32
    """The same for a large plant."""
    random_share: float = 0.25
    """This share of them is spread evenly, and the others are those that look worst."""


LIMITS = LimitsTuning()
