"""The thresholds and tuning numbers of closed-loop simulation.

Distances are shares of each state's range, unless a field says otherwise.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ConvergenceCriteria:
    """These say when a noise-free run has reached a steady state."""

    settled: float = 1e-3
    """A run has settled if it moves less than this over its tail."""
    tail_parts: int = 4
    """The tail is the last of this many equal parts of a run."""
    stop_distance: float = 2e-5
    """A run that is estimated to be this near its steady state is not simulated further."""
    window: int = 4
    """That estimate extrapolates this many steps."""
    slowest_decay: float = 0.99
    """It assumes that each step is at most this share of the one before."""
    slowing_down: float = 0.9
    """The MPC is still converging if its motion falls below this share of what it was."""


@dataclass(frozen=True)
class DivergenceCriteria:
    """These say when a run is given up, or counts as diverging."""

    distance: float = 1e4
    """A run is given up this far from the sampling box."""
    magnitude: float = 1e30
    """A value this large, in its own units, is about to overflow a float."""
    failed_solves: int = 5
    """The MPC's run is given up after this many steps in a row without a solution."""
    cost_parts: int = 10
    """The stage cost is averaged over this many equal parts of a run, to see whether it rises."""
    cost_growth: float = 2.0
    """In a diverging run, its last part is this many times its early peak."""
    cost_rise: float = 1.01
    """It is also this many times the part before."""


@dataclass(frozen=True)
class SimulationTuning:
    """These say how the conditions of a run are drawn, and how the MPC is solved along it."""

    default_noise: float = 0.002
    """The standard deviation of the process noise, unless the config gives one."""
    max_draws: int = 500
    """The draws in which a feasible initial state must be found."""
    max_cut_off: int = 5
    """Drawing stops once the time limit has cut off this many solves."""
    neighbours: int = 8
    """The nearest solved states from which the probability of feasibility is estimated."""
    max_rejection_rounds: int = 100
    """The batches that are drawn in search of states that are probably feasible."""
    first_guesses: int = 8
    """The guesses at the MPC's first step. A poor local optimum would flatter every controller."""
    multistart_distance: float = 0.02
    """A run of the MPC tries a cold guess again only once it has moved this far."""
    warm_start_reference_change: float = 0.05
    """The MPC is warm-started unless a reference has changed by more than this of its range."""
    constant_draws: tuple[float, float] = (-1 / 6, 7 / 6)
    """Uncertain constants are drawn between these shares of their range, and then clipped to it.

    That puts a quarter of them on an end, where a failure is likeliest.
    """
    max_enumerated_constants: int = 9
    """With up to this many uncertain constants, the runs take every corner in turn."""
    manual_inputs: int = 8
    """The control inputs among which a warm-up looks for one that keeps the plant in its ranges."""


CONVERGENCE = ConvergenceCriteria()
DIVERGENCE = DivergenceCriteria()
SIMULATION = SimulationTuning()
