"""The tuning numbers of the search for counterexamples beyond the test set.

Budgets are given for each initial state of the test set, so that `stress.starts` scales them all.
Work is counted in the operations of `simulation.work`, of which a second holds about 1e10.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ScreeningTuning:
    """These say from how many further random initial states the constraints are tested."""

    initial_states: int = 50
    work: float = 8e7
    training_share: float = 0.25
    """The shards of a round of training together get this share of that work."""
    solves: float = 0.6
    """The solves that tell whether the MPC is feasible where the controller violates one."""
    runs_per_solve: int = 500
    """Such a solve usually fails, and so counts as the work of this many runs of the controller."""
    mpc_runs: int = 50
    """The runs of the MPC, in all, that tell whether it violates that constraint too."""
    first_batch: int = 500
    max_batch: int = 25_000
    """The first batch of initial states shows what the later ones will take."""


@dataclass(frozen=True)
class OptimizationTuning:
    """These tune differential evolution over the initial state, references and parameters."""

    min_effort: int = 1000
    """A smaller test set cannot give a pass, and gets neither this search nor screening."""
    population: int = 32
    generations: int = 25
    extension: int = 3
    extension_share: float = 0.2
    """A search gets so many times its budget if a run seems to use this share of the allowance."""
    restarts: int = 3
    """The searches near each constraint, if the solver takes batches. Otherwise there is one."""
    seeding_generations: int = 20
    """The generations of the search for cheap runs near a constraint."""
    seeding_divisor: int = 2
    """The search for a costly one among them spends its solves, divided by this, on its seeds."""
    work: float = 5e6
    """The work of each search."""
    cost_solves: float = 0.3
    near_constraint_solves: float = 0.2
    violation_solves: float = 0.04
    """The solves of each search: for a costly run, for one near a constraint, for a violation."""
    ranked_solves: float = 0.1
    """The solves that rank the test set instead, for a system with `starts`."""
    near_constraint: float = 0.008
    """A run is near a constraint within this share of its size, beyond any back-off."""
    promising_share: float = 0.5
    """The searches at a constraint propose what seems to use this share of the allowance."""
    batch_solver_factor: int = 3
    """There are this many times as many solves, here and in screening, if they go in batches."""
    constraint_groups: int = 4
    """More constraints than this share their searches."""
    overshoot: float = 0.05
    """The search goes this share of a range beyond the box, and is clipped to reach its faces."""
    spread: float = 1e-5
    """It ends when the standard deviation of its population's scores is below this."""
    cell: float = 0.01
    """Of the cheap runs within this share of each range, one is tried as a seed."""
    proposals: int = 3
    """The most initial states that one search proposes for a comparison with the MPC."""
    separation: float = 0.05
    """They differ by at least this share of some range."""


@dataclass(frozen=True)
class RobustOptimizationTuning:
    """These tune the search with the estimator, the noise and the uncertain constants."""

    min_runs: int = 150
    """Fewer random runs than this get no search."""
    population: int = 48
    constraint_generations: int = 12
    cost_generations: int = 4
    exclusion_runs: int = 100
    exclusion_solves: int = 1500
    """The violating runs, and the solves in them, for which one search may ask the MPC."""


SCREENING = ScreeningTuning()
OPTIMIZATION = OptimizationTuning()
ROBUST_OPTIMIZATION = RobustOptimizationTuning()
