"""The tuning numbers of the search for constraint back-offs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BackOffTuning:
    """These say in which runs the MPC is simulated, and how their violations set a back-off."""

    noise_factor: float = 2.0
    """The noise is this many times as large, so that a few runs show the tail of 100,000.

    The largest of 1,000 normal numbers is about 3.2, and 6.1 is exceeded once in two billion.
    """
    reserve: float = 0.1
    """The share that is added to each back-off, for conditions that the search did not meet."""
    noise_tail: float = 6.0
    """A constraint that becomes active gets at least this many deviations of one step's noise."""
    near: float = 0.05
    """A run that comes within this share of a constraint's size shows that it may become active."""
    round_sizes: tuple[float, ...] = (0.25, 1, 1, 1)
    """The share of the following counts that each round draws."""
    initial_states: int = 240
    """The initial states of a round. The estimator's first samples are simulated from each."""
    first_samples: int = 8
    """The number of those samples."""
    usual_runs: int = 12
    """The runs of `closed_loop.steps` steps."""
    whole_runs: int = 2
    """The runs that are as long as those of the verdict, with all changes of set point."""
    pilot_states: int = 12
    """The initial states at which the MPC is solved to set the search up."""
    pilot_runs: int = 2
    """The runs from them that show how long the MPC takes to settle."""
    at_end_share: float = 0.3
    """The share of the coordinates of initial states that are put on an end of their range."""
    neighbour_distance: float = 0.15
    """Half of a later round lies about this share of each range from one of the worst runs."""
    worst_runs: int = 4
    """The runs of each constraint that are repeated with every new back-off."""
    max_repeated_runs: int = 24
    """The most of them for all constraints together."""
    iterations: int = 6
    """The most back-offs that are tried in a round."""
    accuracy: float = 0.05
    """A back-off is taken once the next step would change it by less than this share."""
    min_slope: float = 0.25
    """A violation that falls by less than this share of a back-off's increase may be incurable."""
    cost_runs: int = 12
    """The runs in which the cost of the back-offs is measured."""


BACK_OFF = BackOffTuning()
