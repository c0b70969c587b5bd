"""The tuning numbers of the rounds of `auto`.

The *allowance* of a goal is what it permits beyond the MPC: 0.05 for a worst cost ratio of 1.05.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class StrictGoalTuning:
    """The shares of the allowances that rounds aim for, so that the verdict is unlikely to fail."""

    cost_ratio: float = 0.7
    worst_cost_ratio: float = 0.6
    violation: float = 0.5


@dataclass(frozen=True)
class TrainingTuning:
    """One round of training. Step counts are multiples of the config's `steps`."""

    imitation_steps: int = 6
    """The steps on the imitation loss for each step through the closed loop."""
    step_growth: float = 0.5
    max_steps: float = 2.0
    """Each round takes `step_growth` more steps than the one before, up to `max_steps`."""
    rate: float = 1e-3
    max_rate_divisor: int = 3
    """In a network's round k, the closed loop's learning rate is `rate` / min(k, this)."""
    rare: float = 1e-3
    """Faults in a smaller share of the runs do not call for a larger network."""
    refit_rate: float = 5e-3
    """The learning rate at which a later round fits the demonstrations again."""
    refit_cost_ratio: float = 1.05
    """It does so if the mean cost ratio is above this."""
    imitation_ratio: float = 0.1
    """The imitation gradient's least size. Less lets the boundary between two optima wander."""
    gated_imitation_ratio: float = 0.3
    """The same with several heads, since only imitation trains a head where it is not chosen."""
    cautious_imitation_ratio: float = 2.0
    """The same after a rollback, or where no constraint is a reason to leave the MPC's inputs."""
    mismatch_imitation_ratio: float = 0.5
    """The same under model mismatch, after runs that cost too much on the model alone."""
    cost_rate: float = 3e-3
    cost_imitation_ratio: float = 0.03
    """The rate and that size after a round whose only faults were costs. Twice this rate brings
    the worst cost down faster, but can make the training of an unstable plant diverge."""
    least_cost_reduction: float = 6.0
    """The loss's `least_cost` falls by this factor once only single runs have cost too much."""
    flawless: float = 0.1
    """Imitation suffices if its worst run takes only this share of the strict allowance."""
    overfitting: float = 2.0
    """Above this ratio of held-out error to training error, data is lacking and not width."""
    widening_gain: float = 0.9
    """Without a model, widening goes on while it lowers the held-out error by this factor."""
    patience: int = 2
    """Training stops after so many rounds in a row without progress, if it is far from the goal."""
    far_usage: float = 2.0
    """That is, if it takes more than so many times an allowance."""
    progress: float = 0.8
    """A round makes progress if its usage or its failure rate is below this share of the best."""


@dataclass(frozen=True)
class ScoreTuning:
    """The score by which a round compares its networks."""

    failure_usage: float = 2.0
    """The least usage of a run that diverges, violates a constraint or does not converge."""
    max_usage: float = 100.0
    max_ratio: float = 2.0
    """In the mean cost, a run's cost ratio counts up to this."""
    factor: float = 1.5
    slack: float = 0.5
    """A score is clearly above another if it exceeds factor * that + slack."""


@dataclass(frozen=True)
class PenaltyTuning:
    """The constraint penalties. Back-offs are shares of a constraint's size."""

    weight: float = 30.0
    """The first weight of a penalty."""
    weight_growth: float = 2.0
    max_weight: float = 300.0
    """After a violation the weight grows by `weight_growth`, up to `max_weight`."""
    back_off: float = 4e-3
    """The first back-off."""
    partial_state_back_off: float = 0.02
    """The same if x* leaves out part of the state. Only a back-off helps against that."""
    back_off_step: float = 1e-3
    """The least increase of a violated constraint's back-off."""
    max_back_off: float = 0.04
    back_off_reduction: float = 0.5
    """The factor on all back-offs after a round in which only the cost was too high."""
    spare_allowance: float = 1 / 3
    """Back-offs grow at full speed while this share of the cost's allowance is left."""
    max_planned_violations: float = 0.1
    """A soft constraint that a larger share of the MPC's plans violates gets no penalty."""


@dataclass(frozen=True)
class CounterexampleSearchTuning:
    """The search for counterexamples after each round."""

    screening_factor: int = 15
    """So many times as many initial states are run without the MPC, to find rare violations."""
    max_suspects: int = 100
    """Of those, so many that look bad are compared with the MPC."""
    near_steady_state_divisor: int = 10
    """One initial state near a steady state is added for so many uniform ones."""
    sample_weight: float = 0.1
    """The weight of the random sample's failure rate beside that of the screening runs."""
    near_miss_divisor: int = 3
    """So many times fewer policies are solved when only the strict goal is missed."""
    distilled_divisor: int = 3
    """So many times fewer initial states are tried on a network that distillation has tested."""
    branch_factor: int = 5
    """So many times as many policies are solved where the MPC's optima compete."""
    min_hard_states: int = 5
    """At least so many of the costliest runs count as hard."""
    max_failed_states: int = 40
    """At most so many failed runs count as hard, and so many that were not compared."""
    ranked_states: int = 20
    """So many more are taken from each ranking of the runs that look costly."""
    worst_robust_runs: int = 10
    fresh_robust_runs: int = 30
    """The MPC is solved along so many of the worst output-feedback runs, and of fresh ones."""
    transient_steps: float = 3.0
    """Step k after a change of set point is labelled with a weight of 1 / (this + k)."""


@dataclass(frozen=True)
class DistillationTuning:
    """The search for a smaller network. A *usage* is a multiple of the strict allowance."""

    batches: int = 16
    """The curriculum's batches of initial states to learn from, and again to be tested on."""
    imitation_steps: float = 3.5
    imitation_batch: int = 768
    imitation_rate: float = 0.035
    """The small network's fit. A step's time hardly depends on its batch, so batches are large."""
    later_input_steps: int = 3
    """The steps for the network that gives the policy's later inputs."""
    closed_loop_steps: float = 0.25
    """The steps of one try through the closed loop. Two short tries do better than a long one."""
    rate: float = 4e-3
    imitation_ratio: float = 1.0
    """The learning rate and the imitation gradient's least size in such a try."""
    max_usages: tuple[float, ...] = (30.0, 3.0)
    """The first try is made below the first of these usages, and the second below the second."""
    first_look_divisor: int = 8
    """One initial state in so many is tried first, as most networks fail at once."""
    max_compared: int = 12
    """The MPC runs from so many of the initial states at which the teacher does much better."""
    min_compared: int = 3
    """From only so many, if the network has failed already."""
    max_suspects: int = 40
    """It runs from so many more at which a run violates a constraint or does not converge."""
    suspect_usage: tuple[float, float] = (2.0, 100.0)
    """A share s of such runs counts as a usage of a + b s."""
    mean_share: float = 0.8
    """The share of the strict allowance that the mean cost may take."""
    robust_share: float = 0.5
    """The share by which the mean cost with output feedback may exceed the teacher's."""
    robust_runs: int = 1000
    cheap_robust_runs: int = 50
    """The teacher makes `robust_runs` such runs. The small network repeats the cheapest of them."""
    leeway_factor: float = 1.1
    max_leeway: float = 0.9
    """If the teacher misses the strict goal too, the small network may use `leeway_factor` times
    as much of the user's allowance, but no more than `max_leeway`."""
    perturbation_exponents: tuple[float, float] = (-3.0, -1.7)
    """Half of the teacher's runs are disturbed by 10^e of each range, with e between these."""
    kept_steps: float = 4.0
    """Step k of those runs is kept with a probability of this / (this + k)."""
    max_extrapolation: float = 0.1
    """The teacher is trusted up to this share of a range beyond the demonstrations."""


@dataclass(frozen=True)
class AdviceTuning:
    """What `auto` names as the cause when it gives up."""

    improvement: float = 0.8
    """It is still improving if each missed figure is below this share of its earlier best."""


STRICT = StrictGoalTuning()
TRAINING = TrainingTuning()
SCORE = ScoreTuning()
PENALTIES = PenaltyTuning()
COUNTEREXAMPLE_SEARCH = CounterexampleSearchTuning()
DISTILLATION = DistillationTuning()
ADVICE = AdviceTuning()
