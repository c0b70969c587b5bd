"""Where policies are solved, and how x* is made from them."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Discriminator, Field, Tag

from manifold_mpc.config.base import (
    Count,
    Fraction,
    Integer,
    LargeCount,
    Name,
    NonNegative,
    Positive,
    Section,
    Whole,
)
from manifold_mpc.config.evaluation import Noise

SPLITS = ("train", "test", "unseen")


class Sampling(Section):
    trajectories: Count = 200
    """Closed-loop runs of the MPC from starts spread over the `sample` ranges."""
    steps: Count = 20
    """Policies along each trajectory."""
    grid: Annotated[Integer, Field(ge=2)] | None = None
    """Points along each axis of a regular grid, in place of trajectories."""
    unseen: Count | None = None
    """Further trajectories, or off-grid points, for scoring. Default: half as many again."""
    test_share: Fraction = 0.25
    """The share of random rows that are `test` and not `train`."""
    shard_size: LargeCount | None = None
    """Policies that one job solves, rounded to whole trajectories. Default: 500; 20,000 of a QP."""
    max_failures: Fraction = 0.1
    """The run stops if a larger share of the solves fails. Infeasible starts do not count."""

    @property
    def length(self) -> int:
        return 1 if self.grid else self.steps

    def starts(self, dimensions: int) -> dict[str, int]:
        """The number of starts in each group."""
        main = self.grid**dimensions if self.grid else self.trajectories
        return {"main": main, "unseen": self.unseen or max(1, main // 2)}


class History(Section):
    measure: Annotated[list[Name], Field(min_length=1)]
    """The states or definitions that are measured."""
    history: Annotated[Whole, Field(le=50)] = 2
    """How many earlier measurements and inputs x* holds. 0 leaves the present ones, with noise."""
    noise: dict[Name, NonNegative] = {}
    """The standard deviation of each measurement's noise."""


class Choice(Section):
    candidates: Annotated[list[Name], Field(min_length=1, max_length=500)]
    """States or definitions that could be measured. x* is the cheapest set that suffices."""
    noise: Noise = 0.0
    """The standard deviation of a measurement's noise, for all candidates or by name."""
    price: dict[Name, Positive] = {}
    """Of each candidate. Default: 1, so that the fewest are chosen."""
    tolerance: Annotated[Positive, Field(lt=1)] = 0.002
    """The share of the coordinates' variance that a set may leave, beyond what all leave."""
    most: Annotated[Count, Field(le=20)] = 8
    """The largest set to consider."""

    @property
    def levels(self) -> dict[str, float]:
        if isinstance(self.noise, dict):
            return {name: self.noise.get(name, 0.0) for name in self.candidates}
        return dict.fromkeys(self.candidates, self.noise)


def _kind(value: object) -> str:
    if isinstance(value, dict):
        return (
            "a choice" if value.keys() & (Choice.model_fields.keys() - {"noise"}) else "a history"
        )
    if isinstance(value, Choice | History):
        return f"a {type(value).__name__.lower()}"
    return "a list"


Seen = list[str] | History | Choice
Parametrization = Annotated[
    Annotated[list[Name], Field(min_length=1), Tag("a list")]
    | Annotated[History, Tag("a history")]
    | Annotated[Choice, Tag("a choice")],
    Discriminator(_kind),
]


def observed(parametrization: Seen) -> list[str]:
    """The states and definitions that a parametrization reads, or may read."""
    if isinstance(parametrization, Choice):
        return parametrization.candidates
    return parametrization.measure if isinstance(parametrization, History) else parametrization


def chosen(parametrization: Seen, variables: Sequence[str]) -> list[str] | History:
    """A choice, once it is known which candidates are among the `variables` of x*."""
    if not isinstance(parametrization, Choice):
        return parametrization
    levels = {name: level for name, level in parametrization.levels.items() if name in variables}
    return History(measure=list(levels), history=0, noise=levels)


def history_of(parametrization: Seen) -> History | None:
    if isinstance(parametrization, History) and parametrization.history:
        return parametrization
    return None
