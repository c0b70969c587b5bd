"""Telling policies from the other rows of a table that people write: units, headers, totals."""

import re
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

from manifold_mpc.errors import UserError
from manifold_mpc.tabular.names import score
from manifold_mpc.tabular.numbers import is_missing
from manifold_mpc.tabular.sheet import Body, Sheet

Row = tuple[int, list[str]]

HEADER_WITHIN = 200  # rows
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t|])|%|//|```)")  # not Excel's errors
_NUMBER_LIKE = re.compile(r"(?!1 ?/)[-+\u2212]?[.,]?[0-9]")
_TOTALS = "(?:grand |sub-? ?)?totals?|totale|totaal|(?:zwischen|gesamt)?summe|gesamt(?:ergebnis)?"
_MEANS = "sum|somme|suma|mean|average|avg|mittelwert|durchschnitt|moyenne|promedio|median"
_SUMMARY = re.compile(rf"(?:.* )?(?:{_TOTALS}) ?:?|(?:{_TOTALS}|{_MEANS})(?:[ :.].*)?", re.I)
_EXTREME = re.compile(r"(?:min(?:imum)?|max(?:imum)?|count|sd|std(?:ev)?) ?[:.]?", re.I)


def heading(cell: str) -> str:
    """Returns a header's cell without the characters that begin a comment."""
    return cell.lstrip("#%/ ")


def header_rank(cells: list[str], start: str, wanted: Sequence[str]) -> tuple[int, bool]:
    """Ranks a row as the header by its wanted names. A comment or a setting loses a tie."""
    plain = not COMMENT.match(start) and not any(map(_NUMBER_LIKE.match, cells))
    return score(map(heading, cells), wanted), plain


def no_header(label: object, wanted: Sequence[str]) -> UserError:
    """Returns the error for a file in which no row has the wanted names."""
    return UserError(
        f"{label}: no header row was found. None of the first {HEADER_WITHIN} rows names the "
        f"columns {', '.join(wanted)}. If they are named otherwise, say how under `columns`. If "
        "there is no header, give each name's position there, counted from 1."
    )


class RowSheet(Sheet):
    """A sheet that is read row by row, below a header."""

    cell_type: Any = np.dtypes.StringDType()

    def __init__(self, label: str, head: Sequence[Row], numbered: list[str] | None = None) -> None:
        """`head` is the rows down to the header. They come again where files were joined.

        For a table without a header, `numbered` names the columns, and `head` is all above it.
        """
        if numbered:
            super().__init__(label, numbered, by_position=True)
            for number, cells in head:
                if any(cells):
                    self.skip("text above the data", number)
        else:
            super().__init__(label, [heading(cell) for cell in head[-1][1]], head[-1][0])
            head = head[:-1]
        self.preamble = list(head)
        self._titles = {tuple(filter(None, cells)) for _, cells in head}
        self._unit_rows: list[dict[int, str]] = []

    @abstractmethod
    def rows(self, numeric: Collection[int]) -> Iterator[Row]:
        """Every row below the header that is neither blank nor a comment."""

    def body(self, columns: Collection[int], numeric: Collection[int]) -> Body:
        remaining = self._policies(numeric)
        numbers: list[int] = []
        parts = {column: [np.array([], self.cell_type)] for column in columns}
        while chunk := list(islice(remaining, 20_000)):
            numbers += [number for number, _ in chunk]
            for column, part in parts.items():
                part.append(np.array([cells[column] for _, cells in chunk], self.cell_type))
        return Body(np.array(numbers), {key: np.concatenate(part) for key, part in parts.items()})

    def labelled_by_hash(self, rows: Iterable[list[str]], numeric: Collection[int]) -> bool:
        """Whether the first column holds labels such as `#1`, which are no comments."""
        marked = [cells[0].startswith("#") for cells in rows if len(cells) >= len(self.names)]
        return 0 not in numeric and sum(marked) > 0.9 * len(marked)

    def is_header(self, cells: list[str]) -> bool:
        """Whether a row has the header's names, in any order."""
        if self.by_position:
            return False
        return heading(cells[-1]) in [*self.names, ""] and (
            sorted(filter(None, map(heading, cells))) == sorted(filter(None, self.names))
        )

    def _policies(self, numeric: Collection[int]) -> Iterator[Row]:
        width = needed = max(i for i, name in enumerate(self.names, 1) if name)
        order, under_header = None, True
        before: list[str] = []
        for (number, cells), (_, after) in pairwise(chain(self.rows(numeric), [(0, [])])):
            if self.is_header(cells):
                names = [heading(cell) for cell in cells]
                self.skip("a repeated header", number)
                same = names[:width] == self.names[:width]
                order = None if same else [names.index(n) if n else 0 for n in self.names]
                needed, under_header = max(order) + 1 if order else width, True
            elif tuple(filter(None, cells)) in self._titles and not _has_numbers(cells, numeric):
                self.skip("a repeated title", number)
            elif _sums_up(cells, before, after):
                self.skip("a total or a statistic", number)
            elif under_header and _are_units(units := _padded(cells, order, width), numeric):
                self.skip("units", number)
                self._keep_units(number, {column: units[column] for column in numeric})
            elif len(cells) < needed or any(cells[max(needed, len(self.names)) :]):
                others = "where other rows have" if self.by_position else "under a header of"
                raise UserError(
                    f"{self.label}, row {number}: {len(cells)} cells {others} {needed}. "
                    "Check this row's delimiters and decimal marks, or put # before it."
                )
            else:
                under_header = False
                yield number, [cells[i] for i in order] if order else cells
            before = cells

    def _keep_units(self, number: int, units: dict[int, str]) -> None:
        units = {column: unit.strip("[]()") for column, unit in units.items()}
        if "a repeated header" not in self.skipped:
            self._unit_rows.append(units)
            self.units = units
        elif self._unit_rows and units not in self._unit_rows:
            column = next(each for each in units if units[each] != self.units[each])
            change = f"the unit changes from {self.units[column]!r} to {units[column]!r}."
            raise self.bad_cell(number, column, f"{change} Convert the rows to one unit.")


def _sums_up(cells: list[str], before: list[str], after: list[str]) -> bool:
    """Whether a row begins with a word such as Total. Further right, that would be a remark.

    A word that a neighbouring row shares is a label, as in a run called `mean`. So is `max`,
    unless it is at the end or beside another statistic.
    """
    i, cell = next((i, cell) for i, cell in enumerate(cells) if cell)
    beside = before[i : i + 1] + after[i : i + 1]
    if _EXTREME.fullmatch(cell) and cell not in beside:
        return not after or any(_SUMMARY.fullmatch(c) or _EXTREME.fullmatch(c) for c in beside)
    return bool(_SUMMARY.fullmatch(cell[:60])) and cell not in beside


def _has_numbers(cells: list[str], numeric: Collection[int]) -> bool:
    return all(column < len(cells) and _NUMBER_LIKE.match(cells[column]) for column in numeric)


def _padded(cells: list[str], order: list[int] | None, width: int) -> list[str]:
    cells = cells + [""] * (max(order or [width]) + 1)
    return [cells[i] for i in order] if order else cells


def _are_units(cells: list[str], numeric: Collection[int]) -> bool:
    """Words where numbers belong. A few may be 1, the unit of a pure number."""
    found = [cells[column] for column in numeric]
    words = [cell for cell in found if cell != "1"]
    return (
        2 * len(words) >= len(found)
        and not any(map(_NUMBER_LIKE.match, words))
        and (not all(map(is_missing, words)) or set(filter(None, cells)) == {"-"})
    )


def statistics_at_end(values: np.ndarray) -> int:
    """Counts the last rows that are sums or means of the others, whatever their labels."""
    for count in (2, 1):
        above = np.ma.masked_invalid(values[:-count])
        if len(above) > 3 and all(_is_statistic(row, above) for row in values[-count:]):
            return count
    return 0


def _is_statistic(row: np.ndarray, above: np.ma.MaskedArray) -> bool:
    given = np.isfinite(row) & above.count(axis=0).astype(bool)
    row, above = row[given], above[:, given]
    beyond = abs(row) > 1.5 * abs(above).max(axis=0)
    if beyond.any():
        return np.allclose(row, above.sum(axis=0), rtol=1e-3, atol=0)
    # The centre of a symmetric design is the mean too, but a policy there is mostly zero.
    spread = above.std(axis=0)
    near = abs(row - above.mean(axis=0)) <= 0.002 * spread + 1e-9 * abs(row)
    return bool(near.all() and ((spread > 1e-9 * abs(row)) & (row != 0)).sum() > 2)
