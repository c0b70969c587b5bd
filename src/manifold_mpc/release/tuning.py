"""The tuning numbers for writing a controller's files."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RegionTuning:
    """These calibrate the region, so that well under 1% of ordinary runs leave it."""

    runs: int = 2000
    """The closed-loop runs that it takes in all."""
    max_samples: int = 10_000_000
    """It takes fewer beyond this many samples, or with a smaller test set."""
    min_runs: int = 400
    """It never takes fewer than these."""
    shares: tuple[float, float, float] = (0.25, 0.375, 0.375)
    """The shares of them that shape the region, size it, and measure its false alarms."""
    quantile: float = 0.9975
    """The share of runs that it must hold. One run in each set may be an outlier."""
    margin: float = 1.25
    """A side moves out this many times as far as those runs pass it."""
    min_widening: float = 0.01
    """It then moves by this share of the width, unless the caller gives the variable exactly."""


@dataclass(frozen=True)
class DistributionTuning:
    """These shape the out-of-distribution test."""

    max_rows: int = 20_000
    """The rows of training data that it is fitted to."""
    explained_variance: float = 0.999
    """It keeps the principal directions that explain this share of the variance."""
    max_directions: int = 10
    """It keeps at most this many of them."""
    min_variance: float = 1e-12
    """A direction is scaled as if it had at least this variance."""
    centres: int = 48
    """The balls that cover the data along those directions."""
    quantile: float = 0.995
    """The thresholds start from this quantile of the runs' largest squared distances."""
    slack: float = 1.5
    """A squared distance may be this many times that quantile."""
    min_squared_distance: float = 1e-6
    """The room that is left for rounding, even where the data has no spread."""


@dataclass(frozen=True)
class DeliveryTuning:
    """These say how the C code is generated and checked."""

    training_rows: int = 3000
    """The rows of training data from which its precision and its examples are chosen."""
    checked_rows: int = 300
    """Those of them at which it is compared with Python."""


@dataclass(frozen=True)
class HysteresisTuning:
    """These calibrate the margin of a gate."""

    deviations: float = 3.5
    """The margin, in standard deviations of the noise in the difference of two scores."""
    boundary_rows: int = 100
    """That noise is measured at so many rows of training data, those nearest to a boundary."""
    boundary_share: float = 0.9
    """The margin is that large at this share of them."""
    noise_samples: int = 200
    """The samples of the noise in x*."""
    settling_samples: int = 40
    """The readings that an estimator or a history takes in before each of those."""
    runs: int = 1000
    """The closed-loop runs that are compared with and without the margin."""
    extra_cost: float = 0.01
    """The share of a run's avoidable cost that the margin may add."""
    least_cost: float = 0.05
    """A run counts as costing at least this share of the mean."""
    violation: float = 1e-4
    """The violation of a hard constraint that it may add, as a share of the constraint's size."""
    attempts: int = 6
    """The margins that are tried, each half of the last."""


HYSTERESIS = HysteresisTuning()
REGION = RegionTuning()
DISTRIBUTION = DistributionTuning()
DELIVERY = DeliveryTuning()
