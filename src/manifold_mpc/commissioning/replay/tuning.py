"""The numbers that tune a replay."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoundingTuning:
    """How the rounding of a log's columns is recognized."""

    least_distinct: int = 10
    """With fewer values, as in a set point, a column does not show its own rounding."""
    coarsest_step: float = 0.05
    """Of a variable's range. Coarser steps are the variable's own values, and no rounding."""
    coarsest_converter: float = 0.01
    """Of an input's range: the largest step that is put down to a digital-to-analog converter."""
    neighbours: int = 3
    """The samples on each side of a missing value whose changes bound the error of its guess."""


@dataclass(frozen=True)
class InputTuning:
    """How logged control inputs are compared with the controller's. Shares are of a range."""

    tolerance: float = 1e-3
    """A difference that is always accepted. The exported C may differ from Python by 3e-4."""
    exact: float = 1e-4
    """Inputs that agree this closely show that the log has the readings which the machine had."""
    exact_samples: int = 20
    """How many distinct, unsaturated inputs must agree in that way."""
    first_samples: int = 5
    """The unsaturated inputs that must agree for a segment to count as the start of a run."""
    first_exact_samples: int = 2
    """So many suffice if they agree as closely as `exact`."""
    widest_tolerance: float = 0.25
    """If the median tolerance is wider, the log is too coarse for an answer."""
    safety: float = 1.5
    """The factor on the effect that perturbed logs have on x*."""
    smoothing: int = 11
    """The samples over which the largest such effect is taken."""
    corners: int = 64
    """The pairs of opposite corners of the box of possible x* at which the control law is tried."""
    most_differences: int = 5000
    """The comparison ends after about this many."""
    late_start: int = 5
    """By how many samples a second estimator starts later, to show the effect of the start."""
    start_safety: float = 3.0
    """The factor on the difference between the two."""
    settling_times: int = 20
    """For how many times its `patience` an estimator may remember its start."""
    settled: float = 0.01
    """Inputs count as agreeing once the start affects x* by less than this."""
    first_search: float = 0.3
    """The first step of the search for the integrator's state, as a share of its uncertainty."""
    search_decay: float = 0.9
    """The factor on that step from one sample to the next."""
    least_search: float = 1e-6
    """The least such step, for the rounding errors that an integrator collects."""


@dataclass(frozen=True)
class ResidualTuning:
    """When the estimator's residuals, in standard deviations, show that the model does not fit."""

    window: int = 30
    """The readings over which they are averaged."""
    first_readings: int = 5
    """Those after a start or a gap, which say more about our guesses than about the model."""
    clip: float = 6.0
    """Larger residuals count as this, so that a few outliers decide nothing."""
    largest_rms: float = 3.0
    largest_mean: float = 2.0


ROUNDING = RoundingTuning()
INPUTS = InputTuning()
RESIDUALS = ResidualTuning()
