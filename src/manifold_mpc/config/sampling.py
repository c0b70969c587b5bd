"""The config keys that say where the MPC is solved, and which variables make up x*."""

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
    """The states at which the MPC is solved, to produce training and test data."""

    trajectories: Count = 200
    """The number of closed-loop simulations of the MPC. Their initial states are spread over the
    `sample` ranges.
    """
    steps: Count = 20
    """The length of each trajectory, in steps. Each step gives one policy."""
    grid: Annotated[Integer, Field(ge=2)] | None = None
    """The number of points along each axis of a regular grid of states, as an alternative to
    trajectories.
    """
    unseen: Count | None = None
    """The number of further trajectories, or of points off the grid, that are used only for
    testing. The default is half the number of trajectories or grid points.
    """
    test_share: Fraction = 0.25
    """The fraction of the policies that is chosen at random for the `test` split. The others form
    the `train` split.
    """
    shard_size: LargeCount | None = None
    """The number of policies that one job solves, rounded to whole trajectories. The default is
    500, or 20,000 for a quadratic program.
    """
    max_failures: Fraction = 0.1
    """The run stops if more than this fraction of the solves fails. Infeasible initial states do
    not count as failures.
    """

    @property
    def length(self) -> int:
        """The number of policies that each initial state gives."""
        return 1 if self.grid else self.steps

    def starts(self, dimensions: int) -> dict[str, int]:
        """Returns the number of initial states in the groups `main` and `unseen`."""
        main = self.grid**dimensions if self.grid else self.trajectories
        return {"main": main, "unseen": self.unseen or max(1, main // 2)}


class History(Section):
    """A parametrization in which x* holds present and past measurements, and past inputs."""

    measure: Annotated[list[Name], Field(min_length=1)]
    """The states or definitions that are measured."""
    history: Annotated[Whole, Field(le=50)] = 2
    """The number of past measurements and inputs in x*. With 0, x* holds only the present
    measurements, with their noise.
    """
    noise: dict[Name, NonNegative] = {}
    """The standard deviation of the noise of each measurement."""


class Choice(Section):
    """A parametrization whose sensors are selected automatically from a list of candidates."""

    candidates: Annotated[list[Name], Field(min_length=1, max_length=500)]
    """The states or definitions that could be measured. The cheapest set of them that determines
    the policy becomes x*.
    """
    noise: Noise = 0.0
    """The standard deviation of the measurement noise, as one number or by the name of the
    candidate.
    """
    price: dict[Name, Positive] = {}
    """The price of each candidate sensor. The default is 1, so that the smallest set is chosen."""
    tolerance: Annotated[Positive, Field(lt=1)] = 0.002
    """The fraction of the latent coordinates' variance that the chosen sensors may leave
    unexplained, beyond what all candidates together leave.
    """
    most: Annotated[Count, Field(le=20)] = 8
    """The largest number of sensors in a set."""

    @property
    def levels(self) -> dict[str, float]:
        """The standard deviation of the noise of each candidate."""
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
    """Returns the states and definitions that a parametrization measures, or may measure."""
    if isinstance(parametrization, Choice):
        return parametrization.candidates
    return parametrization.measure if isinstance(parametrization, History) else parametrization


def chosen(parametrization: Seen, variables: Sequence[str]) -> list[str] | History:
    """Resolves a choice of sensors to those candidates that are among the `variables` of x*."""
    if not isinstance(parametrization, Choice):
        return parametrization
    levels = {name: level for name, level in parametrization.levels.items() if name in variables}
    return History(measure=list(levels), history=0, noise=levels)


def history_of(parametrization: Seen) -> History | None:
    """Returns the parametrization if it contains past measurements, and None otherwise."""
    if isinstance(parametrization, History) and parametrization.history:
        return parametrization
    return None
