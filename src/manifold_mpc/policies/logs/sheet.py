"""Finding named columns in a text table, however Excel, MATLAB or a logger saved it."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from manifold_mpc.errors import UserError, unknown
from manifold_mpc.files import encoding_of

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_ONE_MARK = re.compile(r"[-+]?[0-9]*([.,])[0-9]*(?:[eE][-+]?[0-9]+)?")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_MISSING = ("", "nan", "na", "n/a", "#n/a", "inf", "-inf")


class Sheet:
    """Rows are numbered as an editor shows them: by line, from one, the header included."""

    def __init__(self, path: Path, required: Sequence[str]) -> None:
        self.path, self._encoding = path, encoding_of(path)
        wanted = {name.lower() for name in required}
        best = 0
        for delimiter in _DELIMITERS:
            for line, cells in self._candidates(delimiter):
                names = [cell.lstrip("#% ") for cell in cells]
                if delimiter == " " and names and not names[0]:  # a comment sign before the header
                    names = names[1:]
                if (found := len(wanted & {name.lower() for name in names})) > best:
                    best, self._delimiter, self._header_line, self.names = (
                        found,
                        delimiter,
                        line,
                        names,
                    )
        if not best:
            raise UserError(
                f"{path}: no header row was found. One of the first {_HEADER_WITHIN} rows must "
                f"name the columns {', '.join(required)}."
            )
        self._exact = set(required)

    def _lines(self) -> Iterator[str]:
        with self.path.open(encoding=self._encoding, newline="") as file:
            for line in file:
                yield line.replace("\x1a", "").replace("\ufeff", "")

    def _candidates(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        """Line by line, so that a stray quote in a title cannot swallow the header."""
        for number, line in enumerate(islice(self._lines(), _HEADER_WITHIN), 1):
            if len(line) < csv.field_size_limit():
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                yield number, [cell.strip() for cell in cells]

    def column(self, name: str) -> int | None:
        """Case is ignored, unless it is all that tells two columns apart."""
        found = [i for i, each in enumerate(self.names) if each == name] or [
            i
            for i, each in enumerate(self.names)
            if each.lower() == name.lower() and each not in self._exact
        ]
        if len(found) > 1:
            raise UserError(
                f"{self.path}, row {self._header_line}: columns {found[0] + 1} and {found[1] + 1} "
                f"are both named {name!r}. Remove or rename one."
            )
        return found[0] if found else None

    def missing(self, name: str, hint: str = "") -> UserError:
        reason = unknown("column", name, filter(None, self.names)).replace("unknown", "there is no")
        reason = reason.replace("Valid:", "The header has:")
        return UserError(f"{self.path}, row {self._header_line}: {reason} {hint}".strip())

    def bad_cell(self, line: int, column: int, problem: str) -> UserError:
        return UserError(f"{self.path}, row {line}, column {self.names[column]}: {problem}")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Every row below the header that is not blank."""
        lines = islice(self._lines(), self._header_line, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        width = max(i for i, name in enumerate(self.names, 1) if name)
        line = self._header_line + 1
        try:
            for raw in reader:
                cells = [cell.strip() for cell in raw]
                spans_lines = reader.line_num + self._header_line > line
                if spans_lines and any(
                    c.count(self._delimiter) >= width - 1 for c in raw if "\n" in c
                ):
                    raise csv.Error("an open quote swallows the rows below")
                if any(cells):
                    if any(cells[len(self.names) :]) or len(cells) < width:
                        raise UserError(
                            f"{self.path}, row {line}: {len(cells)} cells under a header of "
                            f"{width}. Check this row's delimiters and decimal marks."
                        )
                    yield line, cells
                line = self._header_line + reader.line_num + 1
        except csv.Error as error:
            raise UserError(f"{self.path}, row {line}: {error}. Check its quotes.") from None

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """From the first number that can be read only one way. 1,234 can be read in two."""
        doubtful = None
        for line, cells in self.rows():
            for column in columns:
                if match := _ONE_MARK.fullmatch(cells[column].replace("\u2212", "-")):
                    if not _MAYBE_THOUSANDS.fullmatch(match[0]):
                        return match[1]
                    doubtful = doubtful or (line, column, match)
        usual = "," if self._delimiter == ";" else "."
        if doubtful and doubtful[2][1] != usual:
            line, column, match = doubtful
            raise self.bad_cell(
                line,
                column,
                f"{match[0]!r} is ambiguous: {match[1]!r} may mark decimals or thousands. "
                "Save the file with commas between cells and no thousands separators.",
            )
        return usual

    def numbers(
        self, rows: Sequence[tuple[int, list[str]]], column: int, mark: str, needed: np.ndarray
    ) -> np.ndarray:
        """One column of some rows. A cell that is not `needed` may be empty or NaN."""
        other = "." if mark == "," else ","
        values = np.full(len(rows), np.nan)
        for i, (line, cells) in enumerate(rows):
            cell = cells[column]
            text = cell.replace("\u2212", "-").replace(mark, ".")
            if other not in cell and _NUMBER.fullmatch(text) and abs(value := float(text)) < 1e300:
                values[i] = value
            elif needed[i] or cell.lower() not in _MISSING:
                problem = f"{cell[:40]!r} is not a finite number." if cell else "the cell is empty."
                if other in cell:
                    problem += f" This file's decimal mark is {mark!r}; use no thousands separator."
                raise self.bad_cell(line, column, problem)
        return values
