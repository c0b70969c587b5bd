"""Delimited text, however Excel, MATLAB, R or a logger saved it."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path

from manifold_mpc.errors import UserError
from manifold_mpc.files import encoding_of
from manifold_mpc.tabular import positions
from manifold_mpc.tabular.rows import (
    COMMENT,
    HEADER_WITHIN,
    Row,
    RowSheet,
    header_rank,
    heading,
    no_header,
)

_DELIMITERS = (",", ";", "\t", "|", " ")
_INVISIBLE = re.compile("[\x1a\ufeff\u200b]|(?<!\0)\0+\ufffd?(?=[\r\n]*$)|^\0+|^\xef\xbb\xbf")


class TextSheet(RowSheet):
    """A delimited text file. Its rows are numbered by line from 1, as an editor shows them."""

    def __init__(self, path: Path, wanted: Sequence[str]) -> None:
        self._path, self._encoding = path, encoding_of(path, wanted)
        # Line by line, so that a stray quote in a title cannot swallow the header.
        lines = list(islice(self._lines(), HEADER_WITHIN))
        if found := _without_header(lines, wanted):
            self._delimiter, rows = found
            above, numbered = positions.numbered_columns(path, rows, wanted)
            head = rows[:above]
        else:
            self._delimiter, head = _down_to_header(path, lines, wanted)
            numbered = None
        super().__init__(str(path), list(enumerate(head, 1)), numbered)
        self._above, self.usual_mark = len(head), {",": ".", ";": ","}.get(self._delimiter)

    def _lines(self) -> Iterator[str]:
        with self._path.open(encoding=self._encoding, errors="replace", newline="") as file:
            for line in file:
                plain = line.isascii() and "\0" not in line and "\x1a" not in line
                yield line if plain else _INVISIBLE.sub("", line)

    def rows(self, numeric: Collection[int]) -> Iterator[Row]:
        first = list(islice(self._lines(), self._above, self._above + HEADER_WITHIN))
        labels = self.labelled_by_hash((_cells(line, self._delimiter) for line in first), numeric)
        row_names = not self.by_position and self._has_row_names(first)
        for number, cells in self._records(comments=not labels):
            if self._delimiter == " " and self.is_header(joined := _with_units_joined(cells)):
                yield number, joined
            elif row_names and len(cells) == len(self.names) and not self.is_header(cells):
                raise UserError(
                    f"{self.label}, row {number}: a cell is missing. The other rows have a row "
                    f"name and {len(self.names)} cells."
                )
            elif any(cells := cells[1:] if row_names and not self.is_header(cells) else cells):
                yield number, cells

    def _records(self, comments: bool) -> Iterator[Row]:
        start = 0  # the first line of the record that is being read

        def feed() -> Iterator[str]:
            nonlocal start
            for number, line in islice(enumerate(self._lines(), 1), self._above, None):
                if not start and comments and COMMENT.match(line):
                    if not self.is_header(names := _header_cells(line, self._delimiter)):
                        self.skip("a comment", number)
                        continue
                    line = self._delimiter.join(f'"{name}"' for name in names)
                start = start or number
                yield _spaced(line, self._delimiter)

        try:
            for raw in csv.reader(feed(), delimiter=self._delimiter, skipinitialspace=True):
                broken = (cell for cell in raw if "\n" in cell or "\r" in cell)
                if any(cell.count(self._delimiter) >= len(self.names) - 1 for cell in broken):
                    raise csv.Error("an open quote swallows the rows below")
                if any(cells := [cell.strip() for cell in raw]):
                    yield start, cells
                start = 0
        except csv.Error as error:
            raise UserError(f"{self.label}, row {start}: {error}. Check its quotes.") from None

    def _has_row_names(self, lines: list[str]) -> bool:
        """R's write.table begins each row with a name, for which its header has no cell.

        A header may also just lack its last name. So the first cells must be R's: distinct, and
        either 1, 2, 3 or quoted where numbers are not.
        """
        lines = [line for line in lines if line.strip() and not COMMENT.match(line)][:20]
        rows = [_cells(line, self._delimiter) for line in lines]
        if not rows or any(len(row) != len(self.names) + 1 for row in rows):
            return False
        names = [row[0] for row in rows]
        counted = len(rows) > 2 and names == [str(i + 1) for i in range(len(rows))]
        quoted = all(line[0] == '"' and line.count('"') < 2 * len(rows[0]) for line in lines)
        filled = any(row[-1] for row in rows)
        return filled and len(set(names)) == len(names) and (counted or quoted)


def _down_to_header(
    path: Path, lines: list[str], wanted: Sequence[str]
) -> tuple[str, list[list[str]]]:
    """Returns the delimiter, and the rows down to the one that has most of the wanted names."""
    ranks = {
        (place, delimiter): header_rank(_header_cells(line, delimiter), line, wanted)
        for place, line in enumerate(lines or [""])
        for delimiter in _DELIMITERS
    }
    place, delimiter = max(ranks, key=ranks.__getitem__)
    if not ranks[place, delimiter][0]:
        raise no_header(path, wanted)
    head = [_cells(line, delimiter) for line in lines[:place]]
    return delimiter, [*head, _header_cells(lines[place], delimiter)]


def _without_header(lines: list[str], wanted: Sequence[str]) -> tuple[str, list[list[str]]] | None:
    """Returns the delimiter and the lines' cells, if the wanted names are positions."""
    if not any(map(positions.is_position, wanted)):
        return None
    splits = {each: [_cells(line, each) for line in lines] for each in _DELIMITERS}
    shares = {each: positions.numeric_share(rows, wanted) for each, rows in splits.items()}
    best = max(shares, key=shares.__getitem__)
    if best == " " and _has_even_columns(splits["\t"]) and not _has_even_columns(splits[" "]):
        best = "\t"  # blanks swallow an empty cell
    possible = [best] if shares[best] else _DELIMITERS
    if any(positions.has_header(splits[each], wanted) for each in possible):
        return None
    return best, splits[best]


def _has_even_columns(rows: list[list[str]]) -> bool:
    """Whether the rows that hold numbers all have as many cells, and more than one."""
    widths = {len(cells) for cells in rows if any(map(positions.is_number, cells))}
    return len(widths) == 1 and widths != {1}


def _spaced(line: str, delimiter: str) -> str:
    return line.replace("\t", " ").strip(" \r\n") + "\n" if delimiter == " " else line


def _cells(line: str, delimiter: str) -> list[str]:
    if len(line) >= csv.field_size_limit():
        return []
    reader = csv.reader([_spaced(line, delimiter)], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _header_cells(line: str, delimiter: str) -> list[str]:
    cells = _cells(heading(line), delimiter) or [""]
    return _with_units_joined(cells) if delimiter == " " else cells


def _with_units_joined(cells: list[str]) -> list[str]:
    """Between spaces, `T [deg C]` is one name."""
    joined: list[str] = []
    for cell in cells:
        if joined and (cell.startswith(("[", "(")) or re.search(r"[\[(][^\])]*$", joined[-1])):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined
