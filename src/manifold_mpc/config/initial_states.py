"""Where a plant's runs start, if not anywhere in the box of the `sample` ranges."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from manifold_mpc.config.base import Expression, Name, Range, Section, Whole
from manifold_mpc.config.logs import Text
from manifold_mpc.errors import ConfigError


class Starts(Section):
    variables: Annotated[dict[Name, Range], Field(max_length=100)] = {}
    """A few random numbers, each uniform in its range."""
    states: dict[Name, Expression] = {}
    """States in terms of those, of the references and of constants. Others keep their `sample`."""
    log: Annotated[str, Field(min_length=1)] | None = None
    """In place of those: a file with a column for each state. Each row is a start."""
    columns: dict[str, Text] = {}
    """The column of `log` for each name that it spells otherwise."""
    sheet: Text | None = None
    """The sheet of a workbook to read, where several have the columns."""
    decimal_mark: Literal[".", ","] | None = None
    """Settles numbers such as 1.200 in `log`."""
    warm_up: Annotated[Whole, Field(le=1000)] = 0
    """Steps that the plant then runs for, under random inputs and parameters."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.log and (self.states or self.variables):
            raise ConfigError(("log",), "`states` or `variables` is given too. Keep one source.")
        if self.variables and not self.states:
            raise ConfigError(("states",), "missing. Give the states in terms of the `variables`.")
        if not self.log and (self.columns or self.sheet or self.decimal_mark):
            raise ConfigError(("log",), "missing. Name the file, or remove the keys that read it.")
        if not (self.log or self.states or self.warm_up):
            raise ValueError("give `variables` and `states`, a `log`, or a `warm_up`.")
        return self
