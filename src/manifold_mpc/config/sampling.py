"""Where policies are solved, and how x* is made from them."""

from typing import Annotated

from pydantic import Discriminator, Field, Tag

from manifold_mpc.config.base import Count, Fraction, Name, NonNegative, Section, Whole

SPLITS = ("train", "test", "unseen")


class Sampling(Section):
    trajectories: Count = 200
    """Closed-loop runs of the MPC from starts spread over the `sample` ranges."""
    steps: Count = 20
    """Policies along each trajectory."""
    grid: Annotated[Count, Field(ge=2)] | None = None
    """Points along each axis of a regular grid, in place of trajectories."""
    unseen: Count | None = None
    """Further trajectories, or off-grid points, for scoring. Default: half as many again."""
    test_share: Fraction = 0.25
    """The share of random rows that are `test` and not `train`."""
    shard_size: Count | None = None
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
    history: Annotated[Whole, Field(ge=1, le=50)] = 2
    """How many earlier measurements and inputs x* holds."""
    noise: dict[Name, NonNegative] = {}
    """The standard deviation of each measurement's noise."""


Parametrization = Annotated[
    Annotated[list[Name], Field(min_length=1), Tag("a list")]
    | Annotated[History, Tag("a history")],
    Discriminator(lambda value: "a history" if isinstance(value, dict | History) else "a list"),
]


def observed(parametrization: list[str] | History) -> list[str]:
    """The states and definitions that a parametrization reads."""
    return parametrization.measure if isinstance(parametrization, History) else parametrization
