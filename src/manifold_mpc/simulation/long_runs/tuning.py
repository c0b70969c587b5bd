"""The thresholds and tuning numbers for runs that do not settle.

Distances are shares of each state's range.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class DriftTuning:
    """These say when only a slow mode is left of a run, and how that is followed."""

    cost_change: float = 2e-4
    """The transient is over when the stage cost changes by this share of its fastest change."""
    straightness: float = 0.9
    """A state drifts if its net motion is at least this share of the length of its path."""
    patience: float = 2.0
    """It must also be expected to move on after this many times as long again as it has run."""
    distance: float = 5e-3
    """What it is then still expected to move is at least this."""
    length_factor: int = 100
    """A drift is followed for this many times the length of a run."""
    followed_runs: int = 8
    """The MPC's runs of each shard whose drift is followed."""
    max_jumps: int = 20
    """The most extrapolations along one drift."""
    jump_growth: float = 1.6
    """Each spans at most this many times as many steps as the one before."""
    time_constants: float = 0.5
    """It also spans at most this share of the slow mode's time constant."""
    max_violation: float = 0.01
    """It is shortened while it would add this share of a constraint's size to a violation."""
    kept_steps: int = 6
    """After an extrapolation, this many of the MPC's last steps are kept as demonstrations."""
    controller_runs: int = 64
    """The controller's runs that are simulated step by step for the whole length."""


@dataclass(frozen=True)
class OrbitTuning:
    """These say when a run is on an orbit, and for how long its cost is averaged."""

    path_length: float = 1.5
    """A state goes back and forth if its path is this many times as long as its extent."""
    repetition: float = 1e-6
    """The MPC's run is periodic if it returns to a point within this share of the orbit's size."""
    uncertainty: float = 5e-3
    """Runs are doubled in length while their cost is less certain than this share."""
    uncertainty_quantile: float = 0.9
    """This share of the runs must be so certain."""
    doublings: int = 2
    """They are doubled at most this often."""
    allowance: float = 2.0
    """A final orbit costs more than the MPC's only by what exceeds this many uncertainties."""
    common: float = 0.1
    """If this share of the MPC's runs is on an orbit, a run that keeps moving is not suspect."""


DRIFT = DriftTuning()
ORBIT = OrbitTuning()
