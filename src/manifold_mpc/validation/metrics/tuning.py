"""The thresholds and tuning numbers of validation. The user's own thresholds are in `Goal`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AcceptanceCriteria:
    """These are what a pass requires, besides the goal. A change here changes verdicts."""

    confidence: float = 0.99
    """The confidence of every bound."""
    min_draws: int = 2000
    """The initial states that must be drawn."""
    min_sample: int = 30
    """The random runs that must be compared with the MPC's."""
    max_unsolved: float = 0.25
    """The initial states at which the solver may give up, for each one that it solves."""
    min_comparable: float = 0.5
    """The share of the random sample from which the MPC itself must not fail."""
    max_spectral_radius: float = 1.001
    """A neutral mode is allowed. The margin above 1 covers the error of finite differences."""
    set_point_error: float = 1e-3
    """The steady-state error that the controller may have, as a share of the set point's range."""
    mpc_set_point_error: float = 5e-4
    """A set point is required only where the MPC's own error is below this."""
    steady_state_distance: float = 0.05
    """Steady states differ if they are this share of a range apart. A small sensor bias is less."""
    drift: float = 0.01
    """A run that had settled has drifted if it then moves by this share of a state's range."""
    max_length_factor: int = 10
    """A run that has not settled goes on for up to this many times its usual length."""
    min_cost_share: float = 1e-3
    """A cost ratio's denominator is at least this share of its mean over the sample."""
    min_cost: float = 1e-9
    """That mean is at least this share of the problem's typical cost."""


@dataclass(frozen=True)
class MeanCostTuning:
    """These say how soon the bound on the mean cost ratio decides."""

    bets: tuple[tuple[float, float], ...] = ((0.99, 0.6), (0.5, 0.25), (0.2, 0.15))
    """Each pair is the fraction that is staked, and the share of the capital that bets that way."""
    lowest_ratio: float = 0.5
    """A run with a lower cost ratio counts as having this one."""
    batch: int = 4
    """The runs that are drawn between two looks at the bound, at first."""
    batch_divisor: int = 8
    """Later, it is one for this many that were drawn before."""
    draws_per_sampled_run: int = 3
    """Up to this many runs are drawn for each one of the uniform sample."""
    draws_margin: float = 2.0
    """If it is more, it is this many times as many as a perfect controller would need."""
    hard_goal_draws: int = 1000
    """That second number is at most this."""
    standard_errors: float = 2.326
    """The allowance for the test set's own error. Drawing also ends this far above the goal."""


@dataclass(frozen=True)
class MonteCarloTuning:
    """These say how the test set is drawn, and how the runs from it are simulated."""

    redraws: int = 4
    """The rounds of drawing in which infeasible initial states are replaced."""
    oversampling: int = 2
    """Each round draws this many times the number that is missing."""
    min_feasibility: float = 0.2
    """It draws only where the estimated probability of feasibility is above this."""
    max_cut_off: int = 5
    """Solving stops when this many more solves have been cut off than have succeeded."""
    travel_quantile: float = 0.9
    """A state's travel is this quantile of how far the optimal plans move it."""
    travel_parts: int = 3
    """Its range is at least its travel divided by this."""
    extra_steps: int = 2
    """These are added to the MPC's settling time, after room for the tail that shows it."""
    still_moving: float = 1e-4
    """A run goes on while it moves by this share of a range, so that a slow drift can show."""
    floor_final_states: int = 150
    """With references, the cost floor is sought at the end of this many of the MPC's runs."""
    floor_other_states: int = 50
    """It is also sought at this many states along them."""


@dataclass(frozen=True)
class FalsificationTuning:
    """These say which of the controller's nominal runs are compared with a run of the MPC."""

    max_suspects: int = 1000
    """The most runs that are compared because they violate a constraint or do not converge."""
    suspects_after_miss: int = 20
    """The most of those once some run has failed in a lesser way."""
    first_suspects: int = 3
    """The number of those in the first batch."""
    first_costly: int = 2
    """The number of costly-looking runs in the first batch."""
    batch_divisor: int = 20
    """A later batch of suspects grows by one for this many runs that were compared before."""
    max_batches: int = 4
    """The most batches of runs that only look costly."""
    batch_sizes: tuple[int, ...] = (3, 3, 2)
    """What such a batch takes from each of the three rankings."""
    promising_share: float = 0.5
    """The search goes on while it finds runs that use this share of the allowed excess cost."""
    planned_violation: float = 2.0
    """The MPC plans to violate a soft constraint if it exceeds this many times the tolerance."""
    neighbours: int = 5
    """The nearest runs of the MPC from which a run's cost is predicted."""
    kept_counterexamples: int = 5
    """The counterexamples that are kept of one search. A poor controller would give hundreds."""


@dataclass(frozen=True)
class EquilibriumTuning:
    """These tune Newton's method for an equilibrium. Distances are shares of a state's range."""

    difference: float = 1e-5
    """The step of the central differences."""
    max_step: float = 0.02
    """The longest Newton step."""
    iterations: int = 8
    """The most Newton steps."""
    residual: float = 1e-8
    """A state that moves less than this in one step is an equilibrium."""
    rank_tolerance: float = 1e-7
    """Singular values below this share of the largest belong to neutral modes."""
    max_distance: float = 0.01
    """A run that has settled is not at an equilibrium that is found further away than this."""


@dataclass(frozen=True)
class RobustTuning:
    """These tune the validation with output feedback and model mismatch."""

    max_suspects: int = 200
    """The most runs that are compared with the MPC because they seem to fail."""
    max_batches: int = 5
    """The most batches of runs that are compared because they are extreme."""
    training_batches: int = 2
    """The same in training, where each shard of a round has batches of its own."""
    batch_size: int = 3
    """What a batch takes from each ranking, at first."""
    batch_divisor: int = 30
    """That grows by one for this many runs that were compared before."""
    max_exclusion_solves: int = 30_000
    """The most solves of the MPC with which violations of hard constraints are excluded."""
    infeasible_divisor: int = 10
    """One in this many runs is added from a state that only the model's constants rule out."""
    cause_share: float = 0.5
    """Something is a likely cause of a violation if at most this share remains without it."""
    warm_ups: tuple[int, ...] = (1, 2, 3, 5, 10, 20, 50)
    """The warm-ups that are tried if the estimator causes a violation."""
    warm_up_runs: int = 300
    """They are tried in this many of the worst runs."""
    failure_weight_divisor: int = 10
    """For training, the sample's failure rate is divided by this."""
    poor_estimate: float = 0.01
    """An estimation error of this share of a range, without noise, puts the estimator in doubt."""
    near_constraint: float = 0.02
    """Within this share of a constraint's size, a set point may be out of reach."""
    still_moving: float = 5e-5
    """The noise-free end of a run goes on while it moves by this share of a range."""
    min_segment_steps: int = 4
    """That end is simulated in segments of at least this many steps."""
    estimator_speedup: int = 2
    """The estimator is designed to settle this many times as fast as the MPC."""
    min_estimator_steps: int = 5
    """It is given at least this many steps to do so."""
    margin_levels: tuple[float, ...] = (0.5, 1, 2, 4)
    """The multiples of a constant's uncertainty at which its margin is tested."""
    margin_runs: int = 4
    """The runs at each of those levels."""
    batch_cells: int = 3_000_000
    """The numbers that one batch of runs may hold."""
    mpc_batch_runs: int = 20
    """The MPC's runs between two reports of progress."""


@dataclass(frozen=True)
class EvidenceTuning:
    """These say what validation hands on, for the check of the C code and for the plots."""

    visited_runs: int = 100
    """The C code is checked at states along this many of the compared runs."""
    visited_states: int = 4
    """It is checked at this many early states of each, besides the first and the last."""
    logged_runs: int = 3
    """The output-feedback runs that are replayed through the C code."""
    surrounding_states: int = 3000
    """The random states in and around the sampling box at which the C code is checked."""
    surrounding_width: float = 0.25
    """They reach this share of the box's width beyond each side."""
    max_signals: int = 20
    """The most outputs, and the most constraints, that are kept of a run for its plot."""
    excess_cost_share: float = 0.9
    """A cost fault is located at the steps in which this share of the excess cost arises."""


ACCEPTANCE = AcceptanceCriteria()
MEAN_COST = MeanCostTuning()
MONTE_CARLO = MonteCarloTuning()
FALSIFICATION = FalsificationTuning()
EQUILIBRIUM = EquilibriumTuning()
ROBUST = RobustTuning()
EVIDENCE = EvidenceTuning()
