"""The config keys that name a user's own logs of MPC solutions, and say how to read them."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from manifold_mpc.config.base import Section

Text = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]
Column = Annotated[Text, WithJsonSchema({"type": ["string", "integer"]})]
Status = bool | int | str
Statuses = Annotated[
    list[Status],
    BeforeValidator(
        lambda value: value if isinstance(value, list) else [value],
        json_schema_input_type=list[Status] | Status,
    ),
]


class Logs(Section):
    """The keys of a system that import policies from files."""

    data: str | Annotated[list[str], Field(min_length=1)] | None = None
    """A file, or a list of files, with policies that another MPC has computed. With `data`, the
    model is optional.
    """
    columns: dict[str, Column] = {}
    """The heading in `data` of each variable whose column has another name, as in `{T: Temp}`. In a
    file without a header, give the column's position, counted from 1.
    """
    consecutive: bool | None = None
    """Whether the rows of `data` are consecutive samples, if no column gives the time. By default
    they are taken to be so if x* needs earlier values, or if there are several files.
    """
    sheet: Text | None = None
    """The sheet to read, if `data` is a workbook in which several sheets have the columns."""
    decimal_mark: Literal[".", ","] | None = None
    """The decimal mark in `data`. It is needed only if numbers such as 1.200 are ambiguous. The
    other mark then separates thousands.
    """
    solved_status: Statuses = []
    """The values in the `status` column that mean a successful solve. By default the success
    messages of common solvers are recognized.
    """

    @property
    def files(self) -> list[Path]:
        """The paths in `data`, as a list."""
        names = [self.data] if isinstance(self.data, str) else self.data or []
        return [Path(name) for name in names if name]
