"""The thresholds of the scores by which controllers are ranked. No verdict depends on them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ScoringCriteria:
    """These say how a noisy run is scored against the MPC's."""

    diverged_distance: float = 10.0
    """A run has diverged if it is this many ranges of a state away from the MPC's."""
    violation: float = 1e-3
    """A violation counts if it exceeds the MPC's by this share of the constraint's size."""
    tail_parts: int = 8
    """The steady-state offset is the mean over the last of this many equal parts of a run."""


SCORING = ScoringCriteria()
