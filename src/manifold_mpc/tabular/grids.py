"""Reading a lookup table from a file: a curve, or a map of two arguments."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from manifold_mpc.errors import UserError
from manifold_mpc.tabular import numbers
from manifold_mpc.tabular.formats import open_sheet
from manifold_mpc.tabular.positions import is_number, is_position
from manifold_mpc.tabular.rows import COMMENT
from manifold_mpc.tabular.sheet import Body, Sheet
from manifold_mpc.tabular.table import find_column

_NAME_THEM = "Name the table's columns under `x` and `y`, and `z` for a map."


def read_lookup_table(
    path: Path, headings: Sequence[str], title: str | None, mark: str | None
) -> list[np.ndarray]:
    """Returns the grid points of each argument, followed by the values, or raises UserError.

    `headings` names the columns of the arguments and of the values. Without them, the file is
    either just those columns, or a matrix whose first column and first row are the grid points.
    """
    sheet = _open(path, headings or ["1", "2"], title)
    if headings:
        places = [find_column(sheet, each, headings, _NAME_THEM) for each in headings]
    else:
        places = [place for place, name in enumerate(sheet.names) if name or not place]
    body = _with_first_rows(sheet, sheet.body(places, places))
    if not headings:  # a column of remarks is no part of the table
        places = [place for place in places if any(map(is_number, body.texts(place)))]
    if len(body.rows) < 2:
        raise UserError(f"{sheet.label}: a table needs at least two rows of numbers.")
    mark = mark or numbers.decimal_mark(sheet, body, places)
    if not headings and len(places) > 2 and not is_number(body.texts(places[0])[0]):
        return _matrix(sheet, body, places, mark)
    if len(places) not in (2, 3):
        raise UserError(
            f"{sheet.label} has {len(places)} column(s). {_NAME_THEM} If the file is a matrix with "
            "the grid points in its first row and column, leave its first cell empty."
        )
    columns = [_numbers(sheet, body, place, mark) for place in places]
    if len(places) == 3:
        return _map_from_rows(sheet, body, places, columns)
    _require_increasing(sheet, body.rows, [places[0]] * len(body.rows), columns[0])
    return columns


def _with_first_rows(sheet: Sheet, body: Body) -> Body:
    """Puts back the rows of numbers that the reader took for text above the data.

    A log's first row may be cut off and is passed over, but a table would lose a point.
    """
    for row, cells in reversed(sheet.preamble) if sheet.by_position else ():
        first, *rest = cells or [""]
        has_grid_points = (
            len(rest) > 1 and any(map(is_number, rest[1:])) and not COMMENT.match(first)
        )
        if not (is_number(first) or has_grid_points):
            continue
        if len(cells) != len(sheet.names):
            raise UserError(
                f"{sheet.label}, row {row}: {len(cells)} cells where other rows have "
                f"{len(sheet.names)}. Complete this row, or put # before it."
            )
        columns = {k: np.array([cells[k], *body.texts(k)], object) for k in body.cells}
        body = Body(np.append(row, body.rows), columns)
    return body


def _open(path: Path, headings: Sequence[str], title: str | None) -> Sheet:
    # A table's first row may well be `1,2`. With a leading zero, a position matches no heading.
    wanted = [f"0{each}" if is_position(each) else each for each in headings]
    try:
        return open_sheet(path, wanted, title)
    except UserError as error:
        raise UserError(str(error).replace("`columns`", "`x` and `y`")) from None


def _numbers(sheet: Sheet, body: Body, place: int, mark: str, skipped: int = 0) -> np.ndarray:
    """Returns a column without its first `skipped` cells. Each must be a finite number."""
    found = numbers.values(body, place, mark)
    bad = np.isnan(found) & (np.arange(len(found)) >= skipped)
    numbers.check(sheet, body, place, bad, needed=bad)
    return found[skipped:]


def _require_increasing(
    sheet: Sheet, rows: np.ndarray, places: Sequence[int], points: np.ndarray
) -> None:
    for k in np.flatnonzero(np.diff(points) <= 0)[:1] + 1:
        raise sheet.bad_cell(
            rows[k],
            places[k],
            f"{points[k]:.10g} follows {points[k - 1]:.10g}, but the grid points must increase. "
            "Sort the table, and remove repeated points.",
        )


def _matrix(sheet: Sheet, body: Body, places: list[int], mark: str) -> list[np.ndarray]:
    x = _numbers(sheet, body, places[0], mark, skipped=1)
    rest = np.column_stack([_numbers(sheet, body, place, mark) for place in places[1:]])
    _require_increasing(sheet, body.rows[1:], [places[0]] * len(x), x)
    _require_increasing(sheet, np.full(len(places), body.rows[0]), places[1:], rest[0])
    return [x, rest[0], rest[1:]]


def _map_from_rows(
    sheet: Sheet, body: Body, places: list[int], columns: list[np.ndarray]
) -> list[np.ndarray]:
    """Arranges one row for each pair of grid points as a matrix. Either may change first."""
    slow, fast = (0, 1) if columns[0][0] == columns[0][1] else (1, 0)
    count = len(body.rows)
    width = int(np.argmax(columns[slow] != columns[slow][0])) or count
    if width == 1:
        raise sheet.bad_cell(
            body.rows[1],
            places[slow],
            "both arguments change at once, but a map needs a row for each pair of grid points, "
            f"sorted by one argument and then by the other. {_NAME_THEM}",
        )
    grids = {slow: columns[slow][::width], fast: columns[fast][:width]}
    _require_increasing(sheet, body.rows, [places[fast]] * width, grids[fast])
    expected = {
        slow: np.repeat(grids[slow], width)[:count],
        fast: np.resize(grids[fast], count),
    }
    wrong = [(k, axis) for axis in (0, 1) for k in np.flatnonzero(columns[axis] != expected[axis])]
    for k, axis in sorted(wrong)[:1]:
        raise sheet.bad_cell(
            body.rows[k],
            places[axis],
            f"expected {expected[axis][k]:.10g}, not {columns[axis][k]:.10g}. A map needs a row "
            "for each pair of grid points, in order.",
        )
    if count % width:
        raise sheet.bad_cell(
            body.rows[-1],
            places[fast],
            f"the file ends before the row for {grids[fast][count % width]:.10g}. A map needs a "
            "row for each pair of grid points.",
        )
    _require_increasing(sheet, body.rows[::width], [places[slow]] * count, grids[slow])
    values = columns[2].reshape(-1, width)
    return [grids[0], grids[1], values.T if slow else values]
