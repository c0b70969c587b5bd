"""Closed-loop tests, and the studies that go beyond them."""

from typing import Annotated

from pydantic import Discriminator, Field, Tag

from manifold_mpc.config.base import Count, LargeCount, Name, NonNegative, Number, Positive, Section

Noise = Annotated[
    Annotated[NonNegative, Tag("a number")] | Annotated[dict[Name, NonNegative], Tag("a mapping")],
    Discriminator(lambda value: "a mapping" if isinstance(value, dict) else "a number"),
]


class ClosedLoop(Section):
    starts: Annotated[Count, Field(le=100_000)] = 30
    """Fresh starts from the sampling box at which the MPC is feasible."""
    steps: Annotated[Count, Field(le=100_000)] = 80
    """The length of each run."""
    noise: Noise | None = None
    """Standard deviation added at each step, for all states or by name. Default: 0.2% of range."""


class Goal(Section):
    cost_ratio: Annotated[Number, Field(ge=1)] = 1.01
    """The most that the closed loop may cost over all starts, as a multiple of the MPC's."""
    worst_cost_ratio: Annotated[Number, Field(ge=1)] = 1.05
    """The same for any one start."""
    overstep: NonNegative = 1e-3
    """The most that a limit may be exceeded by, as a share of its size."""
    weights: LargeCount | None = None
    """The most weights and biases that the C code may hold. `auto` shrinks to fit."""


class Stress(Section):
    starts: Annotated[Count, Field(le=1_000_000)] = 2000
    """Fresh, noise-free starts that each controller is run from. Fewer than 2,000 cannot pass."""
    sample: Annotated[Count, Field(le=100_000)] = 100
    """How many of them the MPC runs from too, for the mean cost and the confidence bound."""


class Scenario(Section):
    start: dict[Name, Number]
    """Every state's value, and each `<input>_previous` if not the middle of its range."""
    references: dict[Name, Annotated[list[Number], Field(min_length=1)]] = {}
    """The values that each reference and parameter takes in turn. The last one stays."""
    hold: Annotated[Count, Field(le=100_000)] = 60
    """Steps for which each value is held."""
    track: dict[Name, Name] = {}
    """For the figure: the state or definition that follows each reference."""
    controllers: list[Name] = []
    """For the figure: controllers to show beside the recommended one, if they run."""


class Bifurcation(Section):
    input: Name
    """The input to vary. Other inputs and the references stay at the middle of their range."""
    output: Name
    """The state or definition to plot."""


class SparseFeedback(Section):
    intervals: Annotated[list[LargeCount], Field(min_length=1)] = [1, 2, 3, 5, 8]
    """Measure every so many steps."""


class Guarantee(Section):
    starts: Annotated[Count, Field(le=100_000)] = 500
    """Independent runs. If all of n pass, the bound is (1 - confidence)^(1/n)."""
    confidence: Annotated[Positive, Field(lt=1)] = 0.99
    """Of the one-sided Clopper-Pearson bound."""
    margin: NonNegative = 0.05
    """A run passes if its cost ratio is at most 1 + margin."""
    tolerance: NonNegative | None = None
    """A violation that counts as kept, in a limit's own units. Default: 1e-6 of its size."""


class Studies(Section):
    sparse_feedback: SparseFeedback = Field(default_factory=SparseFeedback)
    """Playing the predicted policy between measurements."""
    guarantee: Guarantee = Field(default_factory=Guarantee)
    """The statistical guarantee."""
