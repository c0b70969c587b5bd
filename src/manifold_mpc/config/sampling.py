"""The config keys that say where the MPC is solved, and which variables make up x*."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from manifold_mpc.config.base import (
    Count,
    Expression,
    Fraction,
    Integer,
    LargeCount,
    Name,
    NonNegative,
    Positive,
    Range,
    Section,
    Whole,
)
from manifold_mpc.config.evaluation import Noise
from manifold_mpc.config.logs import Text
from manifold_mpc.errors import ConfigError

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


class Starts(Section):
    """The distribution of initial states, for a plant that cannot start just anywhere in the box of
    its `sample` ranges.
    """

    variables: Annotated[dict[Name, Range], Field(max_length=100)] = {}
    """Random variables for use in `states`. Each is drawn uniformly from its range."""
    states: dict[Name, Expression] = {}
    """The initial value of each state, as an expression in the `variables`, the references and
    constants. A state that is left out is drawn from its `sample` range.
    """
    log: Annotated[str, Field(min_length=1)] | None = None
    """A file of recorded states, as an alternative to `states`. It has a column for each state, and
    each row is one initial state.
    """
    columns: dict[str, Text] = {}
    """The heading in `log` of each variable whose column has another name."""
    sheet: Text | None = None
    """The sheet to read, if `log` is a workbook in which several sheets have the columns."""
    decimal_mark: Literal[".", ","] | None = None
    """The decimal mark in `log`. It is needed only if numbers such as 1.200 are ambiguous."""
    warm_up: Annotated[Whole, Field(le=1000)] = 0
    """The number of steps for which the plant is first simulated under random inputs and
    parameters. The state that it reaches is the initial state.
    """

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.log and (self.states or self.variables):
            raise ConfigError(
                ("log",), "`states` or `variables` is given too. Keep one source of initial states."
            )
        if self.variables and not self.states:
            raise ConfigError(("states",), "missing. Give the states in terms of the `variables`.")
        if not self.log and (self.columns or self.sheet or self.decimal_mark):
            raise ConfigError(("log",), "missing. Name the file, or remove the keys that read it.")
        if not (self.log or self.states or self.warm_up):
            raise ValueError("give `variables` and `states`, a `log`, or a `warm_up`.")
        return self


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
