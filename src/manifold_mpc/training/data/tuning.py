"""The tuning numbers that decide at which states a network is trained."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DemonstrationTuning:
    """Where the MPC is solved, and which of its solutions are kept.

    Distances are shares of each variable's range. A pair of exponents gives a size 10^e, with e
    uniform between them.
    """

    min_distance: float = 3e-3
    """A step of a run that is nearer than this to the step before adds little, and is left out."""
    kept_interval: int = 5
    """Every so-manyth step of a run is kept, however little it moved."""
    perturbations_per_state: int = 2
    """The perturbed states that are solved for each initial state of the validation set."""
    perturbation_exponents: tuple[float, float] = (-2.7, -1.5)
    """The size of a perturbation of a state on the MPC's runs."""
    min_range_of_travel: float = 0.25
    """A state's range is taken to be at least this share of what the MPC's runs cover."""
    settled_distance: float = 1e-3
    """A step of a run that moves less than this counts as near its steady state."""
    settled_weight: float = 0.2
    """Such a step is perturbed so much less often than one of the transient."""
    reachable_stretch: float = 5.0
    """With `starts`, a perturbation goes so many times its size towards another initial state."""
    unreachable_shrink: float = 8.0
    """With `starts`, the part of a perturbation in any other direction is so many times smaller."""
    near_steady_state_exponents: tuple[float, float] = (-2.0, -0.5)
    """The share of the way from a steady state to a random state, for initial states near it."""
    max_steady_states_per_run: int = 6
    """Further steady states for each run of the MPC. Below this, there are n_p^2 of them."""
    reference_overshoot: float = 0.1
    """Their references are drawn from so much beyond the range, so that some lie on its ends."""
    max_labels_per_run: tuple[int, int] = (2, 10)
    """A controller's run is labelled for at most a N + b steps, where N is the horizon."""
    steps_before_violation: int = 15
    """A late violation is trained on from between one and two times so many steps before it."""
    labelled_settling: float = 10.0
    """It is labelled until it has settled to within so many times the verdict's tolerance."""


@dataclass(frozen=True)
class RelabellingTuning:
    """How demonstrations that may be local optima are solved again."""

    other_branch: float = 0.05
    """A first input that differs by this share of its half-range belongs to another optimum."""
    tie: float = 2e-3
    """Two optima are equally good within this share of the cost above the cheapest policy's."""
    neighbours: int = 6
    """So many nearest demonstrations are searched for the one that differs most."""
    min_tries: int = 30
    """So many are always tried. The recent ones are the last twice as many."""
    min_success_rate: float = 0.2
    """Relabelling goes on while this share of the recent tries changed a policy."""


@dataclass(frozen=True)
class BranchTuning:
    """How competing optima are detected and demonstrated."""

    examined_states: int = 12
    """So many of the worst initial states are solved from several guesses."""
    competing_share: float = 0.25
    """The optima compete if this share of them has two that are distinct and cost about as much."""
    distinct_inputs: float = 0.25
    """Two optima are distinct if an input differs by this share of its half-range."""
    similar_cost: float = 0.25
    """They cost about as much within this share of the cost above the cheapest policy's."""
    fresh_share: float = 0.15
    run_share: float = 0.55
    """The shares of a round's policies that go to fresh initial states, and to the MPC's runs."""
    least_cost: float = 0.05
    """This share of the mean optimal cost is added to each, when costly states are ranked."""
    runs_per_state: int = 3
    near_exponents: tuple[float, float] = (-2.5, -1.3)
    """So many runs begin near each costly state, at a share 10^e of each range from it."""


@dataclass(frozen=True)
class CurriculumTuning:
    """The initial states in one batch of training rollouts. What is left over is drawn afresh."""

    batch: int = 192
    """The rollouts in a batch."""
    demonstrated: int = 12
    """Those from states at which the MPC was solved."""
    near_steady_state: int = 16
    """Those from near a steady state."""
    low_cost: int = 48
    """Those from other states with a low cost."""
    near_hard: int = 32
    """Those from near an initial state at which falsification found a controller poor."""
    priority_usages: tuple[float, float] = (0.15, 3.0)
    """Such a state is drawn in proportion to the square of its usage, clipped to this range."""
    near_violating: int = 32
    """At most so many are from near those that violated a constraint in the batch before."""
    copies_per_violation: int = 4
    """Each such violation gives at most so many."""
    min_penalty: float = 0.1
    """The constraint penalty from which a rollout counts as a violation."""
    follow_probability: float = 0.7
    """The chance that a violation is followed into the next batch."""
    near_exponents: tuple[float, float] = (-3.0, -1.5)
    """How near "near" is: a share 10^e of each range, with e uniform between these."""
    pushed_outward: int = 32
    """Fresh ones that are moved away from the centre, as rare faults lie in the corners."""
    max_outward_factor: float = 2.5
    """They are moved by a random factor up to this, and clipped to the sampling box."""
    reachable_outward_shrink: float = 6.0
    """With `starts`, nothing clips them, so they are moved so many times less."""
    reachable_stretch: float = 3.0
    """With `starts`, "near" is along the difference of two initial states, scaled by this."""
    block: int = 100
    """The batches whose fresh initial states are drawn at once, which is faster."""


@dataclass(frozen=True)
class LowCostTuning:
    """The random walks among the initial states from which a run costs little."""

    walks: int = 96
    level_exponents: tuple[float, float] = (-3.0, -0.5)
    """Their levels of cost are 10^e times the MPC's mean cost, with e spread between these."""
    moved_variables: float = 2.0
    """A step moves one variable, and so many others on average."""
    step_exponents: tuple[float, float] = (-1.5, 0.5)
    """Each goes 10^e of the way to a random state's, so some reach the ends of their ranges."""
    first_steps: int = 25
    first_steps_in_numpy: int = 4
    """The steps that each walk takes before any state is used, with a compiled loop and without."""
    labelled_steps: int = 8
    """The steps of each run of the MPC from such a state."""
    max_violation: float = 0.01
    """They avoid runs that violate a hard constraint by more than this share of its size."""


@dataclass(frozen=True)
class DisturbanceTuning:
    """The output-feedback runs from which disturbances are recorded."""

    runs: int = 400
    """The runs that are recorded."""
    max_distance: float = 5.0
    """A run whose estimate goes so many ranges from the centre has diverged, and is left out."""


DEMONSTRATIONS = DemonstrationTuning()
RELABELLING = RelabellingTuning()
BRANCHES = BranchTuning()
CURRICULUM = CurriculumTuning()
LOW_COST = LowCostTuning()
DISTURBANCES = DisturbanceTuning()
