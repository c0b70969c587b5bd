"""The tuning numbers of `auto` for discrete inputs. Step counts are multiples of its `steps`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DiscreteTuning:
    """The labels, the loss and the iterations of DAgger."""

    width: int = 64
    """The units in each hidden layer of the first network."""
    iterations: int = 3
    """How often a round labels more states and fits the network to all its labels."""
    labels: int = 20
    """The most states that an iteration labels, for each of the config's `steps`."""
    work: float = 3000.0
    """The solver's work on them, in about microseconds for each of the `steps`."""
    slow_labels: float = 0.3
    """The states that it labels with a solver that gives the best choice alone."""
    growth: float = 0.5
    max_growth: float = 2.5
    """Each round takes `growth` more labels and steps than the first, up to `max_growth`."""
    candidates: int = 6
    """The controller visits so many states for each that is labelled."""
    uncertain_share: float = 0.5
    """This share of the labels goes to the states at which two scores are closest."""
    screened: int = 8
    """So many times as many initial states are labelled, to find the network's rare mistakes."""
    kept_share: float = 0.3
    """Of those, it keeps this many times `labels` with the largest regret, and as many others."""
    disturbed_share: float = 0.4
    disturbance_exponents: tuple[float, float] = (-3.0, -1.7)
    """This share of the runs is disturbed by 10^e of each range, with e between these."""
    kept_steps: float = 8.0
    """Step k of a run is labelled with a weight of 1 / (this + k)."""
    temperature: float = 0.03
    """A choice that adds this share to the optimal cost is e times less likely in the target."""
    max_regret: float = 30.0
    """A larger regret counts as this many temperatures, and so does an infeasible choice."""
    regret_weight: float = 0.3
    """The weight of the expected regret beside the cross-entropy."""
    input_weight: float = 10.0
    huber_width: float = 0.02
    """The weight of the error in the scaled continuous inputs, which is quadratic up to here."""
    steps: float = 2.0
    batch: int = 512
    rate: float = 1e-2
    """The gradient steps of an iteration, their batch and their peak learning rate."""
    ridge: float = 1e-3
    """The penalty in the least-squares fit of the policy's later inputs."""


DISCRETE = DiscreteTuning()
