"""The keys that name a user's own policies, and say how to read them."""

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
    data: str | Annotated[list[str], Field(min_length=1)] | None = None
    """A file, or a list of files, of policies solved elsewhere. With it, the model is optional."""
    columns: dict[str, Column] = {}
    """Each name's heading in `data`, as in `{T: Temp}`, or without a header its position from 1."""
    consecutive: bool | None = None
    """Whether rows without a clock follow each other in time. Default: yes, if x* needs that."""
    sheet: Text | None = None
    """The sheet of a workbook to read, where several have the columns."""
    decimal_mark: Literal[".", ","] | None = None
    """Settles numbers such as 1.200 in `data`. The other mark then separates thousands."""
    solved_status: Statuses = []
    """The values of the `status` column that mean success. Default: the usual solvers' words."""

    @property
    def files(self) -> list[Path]:
        names = [self.data] if isinstance(self.data, str) else self.data or []
        return [Path(name) for name in names if name]
