"""Where a plant's runs start, if not anywhere in the box of the `sample` ranges."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from manifold_mpc.config.base import Expression, Name, Range, Section, Whole
from manifold_mpc.config.logs import Text
from manifold_mpc.errors import ConfigError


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
