"""The config keys of the goal, the closed-loop tests and the optional studies."""

from typing import Annotated

from pydantic import Discriminator, Field, Tag

from manifold_mpc.config.base import (
    Count,
    LargeCount,
    Name,
    NonNegative,
    Number,
    Positive,
    Section,
    Whole,
)

Noise = Annotated[
    Annotated[NonNegative, Tag("a number")] | Annotated[dict[Name, NonNegative], Tag("a mapping")],
    Discriminator(lambda value: "a mapping" if isinstance(value, dict) else "a number"),
]


class ClosedLoop(Section):
    """The closed-loop simulations, with process noise, on which controllers are compared. Their
    `steps`, `noise` and `warm_up` also apply to the verdict.
    """

    starts: Annotated[Count, Field(le=100_000)] = 30
    """The number of initial states. They are not used in training, and the MPC is feasible at each.
    """
    steps: Annotated[Count, Field(le=100_000)] = 80
    """The length of each simulation, in steps."""
    noise: Noise | None = None
    """The standard deviation of the noise that is added to the state at each step, as one number or
    by the name of the state. The default is 0.2% of each state's range. If you give it, a `pass`
    requires the hard constraints to hold under this noise.
    """
    warm_up: Annotated[Whole, Field(le=1000)] = 0
    """The number of samples for which the loop tracks the plant with `follow`, under manual
    control, before the controller takes over. The verdict then holds only on that condition.
    """

    @property
    def declares_noise(self) -> bool:
        """Whether the user has given any process noise, as opposed to the default or to none."""
        return any(self.noise.values()) if isinstance(self.noise, dict) else bool(self.noise)


class Goal(Section):
    """The requirements that a controller must meet to get the verdict `pass`."""

    cost_ratio: Annotated[Number, Field(ge=1)] = 1.01
    """The largest allowed ratio of the controller's closed-loop cost to the MPC's, with the costs
    summed over all initial states.
    """
    worst_cost_ratio: Annotated[Number, Field(ge=1)] = 1.05
    """The largest allowed cost ratio from any single initial state."""
    overstep: NonNegative = 1e-3
    """The largest allowed constraint violation, as a fraction of the constraint's size. The size is
    normally its constant, such as 5 in `x <= 5`.
    """
    weights: LargeCount | None = None
    """The largest allowed number of weights and biases in the C code. `auto` reduces its network to
    fit. By default there is no limit.
    """


class Stress(Section):
    """The sample sizes of the Monte Carlo validation on which a verdict is based."""

    starts: Annotated[Count, Field(le=1_000_000)] = 2000
    """The number of new initial states from which each controller is simulated without noise,
    and again on the true plant if the system has that test. A `pass` needs at least 2,000.
    """
    sample: Annotated[Count, Field(le=100_000)] = 100
    """The number of those initial states from which the MPC is simulated too. They give the mean
    cost ratio and its confidence bound. A pass needs at least 30, or 60 with `sensors` or
    `uncertain`.
    """


class Scenario(Section):
    """One closed-loop simulation with set-point changes, which the report plots."""

    start: dict[Name, Number]
    """The initial value of every state. A previous input, `<input>_previous`, may be given too, and
    is otherwise the middle of its range.
    """
    references: dict[Name, Annotated[list[Number], Field(min_length=1)]] = {}
    """The values that each reference and parameter takes in turn. The last value is kept to the
    end.
    """
    hold: Annotated[Count, Field(le=100_000)] = 60
    """The number of steps for which each value is held."""
    track: dict[Name, Name] = {}
    """For each reference, the state or definition that the figure draws beside it."""
    controllers: list[Name] = []
    """The controllers that the figure shows beside the recommended one, if they are part of the
    run.
    """


class Bifurcation(Section):
    """A diagram of the plant's steady states against one input."""

    input: Name
    """The input to vary. The other inputs and the references stay at the middle of their ranges."""
    output: Name
    """The state or definition whose steady-state value is plotted."""


class SparseFeedback(Section):
    """A study that applies the predicted policy in open loop between measurements."""

    intervals: Annotated[list[LargeCount], Field(min_length=1)] = [1, 2, 3, 5, 8]
    """The numbers of steps between two measurements that the study compares."""


class Guarantee(Section):
    """A study that gives a lower confidence bound on the probability of a successful run."""

    starts: Annotated[Count, Field(le=100_000)] = 500
    """The number of independent simulations, n. If all succeed, the bound is (1 -
    confidence)^(1/n).
    """
    confidence: Annotated[Positive, Field(lt=1)] = 0.99
    """The confidence level of the one-sided Clopper-Pearson bound."""
    margin: NonNegative = 0.05
    """A simulation succeeds only if its cost ratio is at most 1 + `margin`."""
    tolerance: NonNegative | None = None
    """The largest constraint violation that is ignored, in the constraint's own units. The default
    is 1e-6 of the constraint's size.
    """


class Studies(Section):
    """The settings of the optional studies. `run.studies` chooses which of them run."""

    sparse_feedback: SparseFeedback = Field(default_factory=SparseFeedback)
    """The settings of the study that measures the state only every few steps."""
    guarantee: Guarantee = Field(default_factory=Guarantee)
    """The settings of the study that bounds the probability of a successful run."""
