"""Lookup tables, which expressions call like functions."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from manifold_mpc.config.base import Name, Number, Section
from manifold_mpc.config.language import expressions
from manifold_mpc.config.logs import Column, Text
from manifold_mpc.errors import ConfigError

# A lookup visits every grid point, in the solvers and in the exported C.
MAX_CURVE_POINTS = 1000
MAX_MAP_POINTS = 1024

Numbers = Annotated[list[Number], Field(fail_fast=True)]


class Table(Section):
    """A lookup table of one or two arguments, with its numbers in the config."""

    x: Numbers
    """The grid points of the first argument, in increasing order."""
    y: Numbers
    """The value at each of these points. In a table with `z`, these are the grid points of the
    second argument instead.
    """
    z: Annotated[list[Numbers], Field(fail_fast=True)] | None = None
    """The values of a table of two arguments, with a row for each `x` and a column for each `y`."""

    @property
    def grids(self) -> list[list[float]]:
        """The grid points of each argument."""
        return [self.x] if self.z is None else [self.x, self.y]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, points in zip("xy", self.grids, strict=False):
            _check_grid(key, points)
        values = {("y",): self.y} if self.z is None else {("z",): self.z}
        for place, given in values.items():
            if len(given) != len(self.x):
                what = "values" if self.z is None else "rows"
                raise ConfigError(
                    place, f"there are {len(given)} {what} for the {len(self.x)} points of `x`."
                )
        for index, row in enumerate(self.z or []):
            if len(row) != len(self.y):
                raise ConfigError(
                    ("z", index),
                    f"there are {len(row)} values for the {len(self.y)} points of `y`.",
                )
        self._check_size()
        return self

    def _check_size(self) -> None:
        if self.z is None and len(self.x) > MAX_CURVE_POINTS:
            raise ConfigError(
                (),
                f"the table has {len(self.x):,} points, and the limit is {MAX_CURVE_POINTS:,}. "
                "Keep fewer; the interpolation is cubic, so a few dozen are usually enough.",
            )
        if self.z is not None and len(self.x) * len(self.y) > MAX_MAP_POINTS:
            side = int(MAX_MAP_POINTS**0.5)
            raise ConfigError(
                (),
                f"the table has {len(self.x)} x {len(self.y)} points, and the limit is "
                f"{MAX_MAP_POINTS:,}, such as {side} x {side}. Keep fewer rows or columns.",
            )


def _check_grid(key: str, points: list[float]) -> None:
    if len(points) < 2:
        raise ConfigError((key,), "a table needs at least two grid points for each argument.")
    for index, (before, point) in enumerate(pairwise(points), 1):
        if point <= before:
            raise ConfigError(
                (key, index),
                f"{point:.10g} follows {before:.10g}, but the grid points must increase. Sort the "
                "table, and remove repeated points.",
            )


class TableFile(Section):
    """A lookup table of one or two arguments, with its numbers in a file."""

    file: Text
    """A CSV file, or any other file that `data` may be. If no columns are named, it holds just two
    or three columns, or a matrix with the grid points in its first column and its first row.
    """
    x: Column | None = None
    """The heading of the first argument's column, or its position, counted from 1."""
    y: Column | None = None
    """The column of the values. In a table with `z`, it is that of the second argument instead."""
    z: Column | None = None
    """The column of the values of a table of two arguments."""
    sheet: Text | None = None
    """The sheet to read, if the file is a workbook in which several sheets have the columns."""
    decimal_mark: Literal[".", ","] | None = None
    """The file's decimal mark. It is needed only if numbers such as 1.200 are ambiguous."""

    def read(self) -> dict[str, Any]:
        """Returns the keys of the `Table` that the file holds."""
        from manifold_mpc.tabular.grids import read_lookup_table  # slow to import

        headings = [each for each in (self.x, self.y, self.z) if each]
        if headings and not (self.x and self.y):
            raise ConfigError((), "name the columns of both `x` and `y`, or name none.")
        if len(set(headings)) < len(headings):
            raise ConfigError((), "the same column is named twice.")
        arrays = read_lookup_table(Path(self.file), headings, self.sheet, self.decimal_mark)
        return {key: array.tolist() for key, array in zip("xyz", arrays, strict=False)}


def _read_file(value: Any) -> Any:
    """Replaces a file by its numbers, so that the jobs and the saved controller depend on them."""
    if isinstance(value, str):
        value = {"file": value}
    if not isinstance(value, dict):
        return value
    is_inline = value.keys() <= Table.model_fields.keys()
    return value if is_inline else TableFile.model_validate(value).read()


def _not_built_in(tables: dict[str, Table]) -> dict[str, Table]:
    for name in tables:
        if name in expressions.FUNCTIONS or name == "sum":
            raise ConfigError((name,), "a built-in function has this name. Rename the table.")
    return tables


Tables = Annotated[
    dict[
        Name,
        Annotated[
            Table, BeforeValidator(_read_file, json_schema_input_type=Table | TableFile | str)
        ],
    ],
    Field(max_length=100),
    AfterValidator(_not_built_in),
]


def check_fixed(system: Any) -> None:
    """Refuses a table whose numbers use a constant that varies from one run to the next.

    A table is evaluated once, so the validation would silently use the nominal value.
    """
    if not (isinstance(system, dict) and isinstance(system.get("tables"), dict)):
        return
    define = {name: str(text) for name, text in (system.get("define") or {}).items()}
    for name, table in system["tables"].items():
        if not isinstance(table, dict) or "file" in table:
            continue
        used = expressions.reachable(expressions.mentioned(str(list(table.values()))), define)
        for section in ("uncertain", "tunable"):
            for constant in sorted(used.intersection(system.get(section) or ()))[:1]:
                raise ConfigError(
                    ("tables", name),
                    f"a table's numbers are fixed, but {constant} is under `{section}`. Apply it "
                    f"where the table is used, as in `{constant} * {name}(...)`.",
                )
