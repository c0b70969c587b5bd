"""Tables without a header, whose columns go by their positions: 1, 2, 3 and so on."""

import re
from collections import Counter
from collections.abc import Sequence
from math import isfinite

from manifold_mpc.errors import UserError
from manifold_mpc.tabular.names import score, split_unit
from manifold_mpc.tabular.numbers import is_missing, parse
from manifold_mpc.tabular.rows import COMMENT, HEADER_WITHIN, heading

Rows = Sequence[list[str]]


def is_position(name: str) -> bool:
    """Whether a name under `columns` is a column's position."""
    return bool(re.fullmatch("[0-9]{1,9}", name))


def is_number(cell: str) -> bool:
    """Whether a cell is a finite number with either decimal mark."""
    return any(isfinite(parse(cell, mark)) for mark in ".,")


def numeric_share(rows: Rows, wanted: Sequence[str]) -> float:
    """Rates one way to split lines into cells: the share of numbers, summed over the data rows."""
    return sum(sum(map(is_number, rows[i])) / len(rows[i]) for i in _data_rows(rows, wanted))


def has_header(rows: Rows, wanted: Sequence[str]) -> bool:
    """Whether the wanted names are headings, as in the `0,1,2` that pandas writes, or positions."""
    numbers = set(filter(is_position, wanted))
    words = [name for name in wanted if name not in numbers]
    first = next(iter(_data_rows(rows, wanted)), len(rows))
    for place, cells in enumerate(rows[: first + 1]):
        names = [split_unit(heading(cell))[0] for cell in cells if cell]
        if score(names, words):
            return True
        if numbers <= set(names) and (place < first or _are_headings(cells, rows[place + 1 :])):
            return True
    return False


def numbered_columns(label: object, rows: Rows, wanted: Sequence[str]) -> tuple[int, list[str]]:
    """Returns how many rows are above the data, and the columns' names. An empty one has none."""
    positions = sorted(map(int, filter(is_position, wanted)))
    if not positions[0]:
        raise UserError(
            f"{label} has no header, and positions under `columns` count from 1, not 0."
        )
    if not (data := _data_rows(rows, wanted)):
        raise UserError(
            f"{label}: none of the first {HEADER_WITHIN} rows has numbers in the column(s) "
            f"{', '.join(map(str, positions))}, or these as its headings. Check `columns`."
        )
    # A first line that is shorter than the others was cut off, as when a serial port is opened.
    width = Counter(len(rows[i]) for i in data).most_common(1)[0][0]
    filled = Counter(_filled(rows[i]) for i in data).most_common(1)[0][0]
    above = next(i for i in data if _filled(rows[i]) >= filled or len(rows[i]) == width)
    while above and len(cells := rows[above - 1]) == width and not COMMENT.match(cells[0]):
        if not any(is_number(cells[position - 1]) for position in positions):
            break
        above -= 1  # a row of data with a bad cell, which is to be reported like any other
    used = [any(any(rows[i][column : column + 1]) for i in data) for column in range(width)]
    return above, [str(column + 1) if used[column] else "" for column in range(width)]


def _filled(cells: list[str]) -> int:
    return max(place for place, cell in enumerate(cells, 1) if cell)


def _data_rows(rows: Rows, wanted: Sequence[str]) -> list[int]:
    """The rows that reach all wanted positions, and have numbers there or mark them as missing."""
    columns = [max(int(name) - 1, 0) for name in wanted if is_position(name)]
    return [
        place
        for place, cells in enumerate(rows)
        if len(cells) > max(columns)
        and not COMMENT.match(cells[0])
        and any(is_number(cells[i]) for i in columns)
        and all(is_number(cells[i]) or is_missing(cells[i]) for i in columns)
    ]


def _are_headings(cells: list[str], below: Rows) -> bool:
    """Whether a row of numbers counts its columns, or has a word above a column of numbers."""
    after = next(filter(any, below), [])
    pairs = zip(cells, after, strict=False)
    if any(cell[:1].isalpha() and not is_missing(cell) and is_number(n) for cell, n in pairs):
        return True
    numbers = [cell for cell in cells if cell and not cell[0].isalpha()]
    counts = ([str(first + i) for i in range(len(numbers))] for first in (0, 1))
    return numbers in counts
