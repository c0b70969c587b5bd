"""A machine's log: named columns on a regular clock, with its gaps marked."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from manifold_mpc.commissioning import clock
from manifold_mpc.errors import UserError, unknown
from manifold_mpc.policies.logs.clock import read_times
from manifold_mpc.policies.logs.columns import OPTIONAL
from manifold_mpc.policies.logs.order import OutOfOrder
from manifold_mpc.tabular import numbers
from manifold_mpc.tabular.formats import open_sheet
from manifold_mpc.tabular.names import split_unit
from manifold_mpc.tabular.sheet import Body, Sheet
from manifold_mpc.tabular.table import find_column, matching_columns

# The columns that can order the rows, and the headings that are taken for each, best first.
_CLOCKS = {"time": [*OPTIONAL["time"], "millis"], "step": ["step", "sample", "k"]}
_ACCOUNTING = re.compile(r"\([0-9.,]+\)|[0-9.,]+-")
_SERIAL_DATES = (30_000, 70_000)  # the days that spreadsheets count for the years 1982 to 2091
_SWITCHES = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}


@dataclass(frozen=True)
class Log:
    """Columns of a log. Every array has one entry for each tick of the log's clock.

    A short gap is filled with samples that are NaN in every column. A long one, or a clock that
    starts again, ends a segment.
    """

    path: Path
    values: dict[str, np.ndarray]
    """Each column that was found, with NaN where there is no valid number."""
    rows: np.ndarray
    """Each sample's row in the file, or 0 in a gap."""
    time: np.ndarray
    """As the log has it, with dates as seconds from the first. Without a clock, counted from 0."""
    dt: float | None
    """The sample time in the model's unit, which need not be the model's own. None if unknown."""
    segments: list[slice]
    """The stretches in which one sample follows the other."""
    notes: list[str]
    """Sentences on what was passed over or assumed."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def logged(self) -> np.ndarray:
        """Whether the file has a row for each sample."""
        return self.rows > 0

    def matrix(self, names: Sequence[str]) -> np.ndarray:
        """Returns some columns side by side, with a row for each sample."""
        return np.array([self.values[name] for name in names]).reshape(-1, len(self)).T.copy()

    def when(self, sample: int) -> str:
        """Returns the words for a sample's place, such as `time 12.5 (row 27)`."""
        row = f"row {self.rows[sample]}" if self.rows[sample] else "in a gap"
        return f"time {self.time[sample]:.12g} ({row})"


def read_log(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    dt: float | None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal_mark: str | None = None,
) -> Log:
    """Reads the `required` columns of a log, and those of the `optional` ones that it has.

    `dt` is the model's sample time. It settles the unit of the log's clock, and is the sample time
    of a log without one. `columns` gives the heading of a name, or of `time` or `step`.
    """
    columns = {name: str(heading) for name, heading in (columns or {}).items()}
    names = list(dict.fromkeys([*required, *optional]))
    for name in columns.keys() - {*names, *_CLOCKS}:
        problem = unknown("name", name, [*names, *_CLOCKS])
        raise UserError(f"columns: {problem} The model's name comes first, and the log's after it.")
    if decimal_mark not in (None, ".", ","):
        raise UserError(f"the decimal mark must be '.' or ',', not {decimal_mark!r}.")
    headings = {name: columns.get(name, name) for name in names}
    table = open_sheet(path, [headings[name] for name in required], sheet)
    wanted = {*headings.values(), *columns.values()}
    places = {
        name: _place(table, name, heading, wanted)
        for name, heading in headings.items()
        if name in required or name in columns or matching_columns(table, heading, wanted)
    }
    kind, clock_place = _clock_column(table, columns, wanted, taken=set(places.values()))
    clock_places = [] if clock_place is None else [clock_place]
    body = table.body([*places.values(), *clock_places], list(places.values()))
    if not len(body.rows):
        raise UserError(f"{table.label}: there are no rows below the header.")
    mark = decimal_mark or numbers.decimal_mark(table, body, list(places.values()))
    notes: list[str] = []
    if clock_place is None:
        notes.append("The log has no time column, so each row is taken as one sample.")
        ticks = np.arange(len(body.rows), dtype=float)
    else:
        body = _rows_with_a_time(body, clock_place, notes)
        ticks = read_times(table, body, clock_place, mark)
    values = {name: _numbers(table, body, place, mark) for name, place in places.items()}
    for name in required:
        if np.isnan(values[name]).all():
            raise table.bad_header(f"the column {table.names[places[name]]} holds no numbers.")
    try:
        grid = clock.regular_grid(ticks, list(values.values()), counted=kind == "step")
    except OutOfOrder as error:
        assert clock_place is not None
        problem = "the clock runs back and forth. Sort the rows, or name the time under `columns`."
        raise table.bad_cell(body.rows[error.args[0]], clock_place, problem) from None
    time = grid.interpolated(ticks)
    if kind == "step":
        time = time * (dt or 1.0) if clock_place is None else time
    elif clock_place is not None and grid.interval:
        unit = _time_unit(table, body, clock_place)
        is_serial = _SERIAL_DATES[0] < ticks.min() and ticks.max() < _SERIAL_DATES[1]
        if is_serial and dt and abs(grid.interval * clock.DAY / dt - 1) <= clock.SAME_SAMPLE_TIME:
            notes.append("The log's times are taken as a spreadsheet's dates, in days.")
        else:
            dt = clock.in_model_unit(grid.interval, unit, dt, notes)
    if bad := {name: n for name, column in values.items() if (n := np.isnan(column).sum())}:
        counts = ", ".join(f"{count:,} of {name}" for name, count in bad.items())
        notes.append(f"Cells without a valid number: {counts}.")
    return Log(
        path=path,
        values={name: grid.spread(column, np.nan) for name, column in values.items()},
        rows=grid.spread(body.rows, 0),
        time=time,
        dt=dt,
        segments=[slice(*ends) for ends in pairwise([*grid.beginnings.tolist(), len(time)])],
        notes=notes + grid.notes(len(body.rows)),
    )


def _place(sheet: Sheet, name: str, heading: str, wanted: set[str]) -> int:
    remedy = f"Give the heading of {name} under `columns`, as in --columns {name}=HEADING."
    return find_column(sheet, heading, wanted, remedy)


def _clock_column(
    sheet: Sheet, columns: Mapping[str, str], wanted: set[str], taken: set[int]
) -> tuple[str, int | None]:
    """Returns whether the rows are ordered by `time` or by `step`, and the place of that column."""
    for kind in _CLOCKS:
        if kind in columns:
            return kind, _place(sheet, kind, columns[kind], wanted)
    for kind, headings in _CLOCKS.items():
        for heading in headings:
            for place in matching_columns(sheet, heading, wanted):
                if place not in taken:
                    return kind, place
    return "step", None


def _rows_with_a_time(body: Body, place: int, notes: list[str]) -> Body:
    cells = body.cells[place]
    if cells.dtype.kind == "f":
        timed = np.isfinite(cells)
    else:
        timed = np.array([c[:1].isdigit() or not numbers.is_missing(c) for c in cells.tolist()])
    if timed.all() or not timed.any():
        return body
    notes.append(f"{np.sum(~timed):,} row(s) without a time were passed over.")
    return Body(body.rows[timed], {key: each[timed] for key, each in body.cells.items()})


def _numbers(sheet: Sheet, body: Body, place: int, mark: str) -> np.ndarray:
    """Returns a column as numbers. If it has none but 0 and 1, words such as `on` count too."""
    values = numbers.values(body, place, mark)
    if not len(bad := np.flatnonzero(np.isnan(values))):
        return values
    texts = body.texts(place)
    for i in (i for i in bad if _ACCOUNTING.fullmatch(texts[i])):  # or all negatives would be lost
        problem = f"{texts[i]!r} may be a negative number. Write its minus sign in front."
        raise sheet.bad_cell(body.rows[i], place, problem)
    if np.isin(np.delete(values, bad), (0, 1)).all():
        values = values.copy()
        values[bad] = [_SWITCHES.get(texts[i].lower(), np.nan) for i in bad]
    return values


def _time_unit(sheet: Sheet, body: Body, place: int) -> str:
    """Returns the unit of the numbers that `read_times` gives, or nothing if that is not stated."""
    first = body.first(1)
    if all(np.isnan(numbers.values(first, place, mark)[0]) for mark in ".,"):
        return "s"
    name, unit = split_unit(sheet.names[place])
    return (unit or sheet.units.get(place) or name.rpartition("_")[2]).lower()
