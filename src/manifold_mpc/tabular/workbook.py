"""A sheet of an Excel workbook."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from manifold_mpc.errors import UserError, unknown
from manifold_mpc.tabular import positions
from manifold_mpc.tabular.rows import (
    COMMENT,
    HEADER_WITHIN,
    Row,
    RowSheet,
    header_rank,
    no_header,
)
from manifold_mpc.tabular.sheet import text_of


class WorkbookSheet(RowSheet):
    """The sheet called `title`, or else the one that has the wanted columns."""

    cell_type = object  # keeps numbers apart from text that looks like numbers

    def __init__(self, path: Path, wanted: Sequence[str], title: str | None) -> None:
        import openpyxl  # slow to import

        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that it does not know
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                pages = {page.title: page for page in book.worksheets}
                if title and title not in pages:
                    raise UserError(f"{path}: {unknown('sheet', title, pages)}")
                headers = {name: _header(pages[name], wanted) for name in pages}
                most = headers[title][0] if title else max(found for found, _ in headers.values())
                if not most:
                    raise no_header(path, wanted)
                best = [title] if title else [name for name in pages if headers[name][0] == most]
                if len(best) > 1:
                    raise UserError(
                        f"{path}: the sheets {', '.join(map(repr, best))} all have the columns. "
                        f"Choose one, as in `sheet: {best[0]}`."
                    )
                rows, above = list(_rows(pages[best[0]])), headers[best[0]][1]
        label, numbered = f"{path}, sheet {best[0]}", None
        if not above:
            first = [cells for _, cells in rows[:HEADER_WITHIN]]
            above, numbered = positions.numbered_columns(label, first, wanted)
        super().__init__(label, rows[:above], numbered)
        self._below = [(number, cells) for number, cells in rows[above:] if any(cells)]

    def rows(self, numeric: Collection[int]) -> Iterator[Row]:
        for _, cells in self._below:
            cells += [""] * (len(self.names) - len(cells))
        labels = self.labelled_by_hash((cells for _, cells in self._below), numeric)
        for number, cells in self._below:
            if COMMENT.match(cells[0]) and not labels and not self.is_header(cells):
                self.skip("a comment", number)
            elif any(cells := cells[: len(self.names)]):  # remarks beside the table shift nothing
                yield number, cells


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs write a wrong size, which would cut rows off
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        yield number, list(map(text_of, values)) or [""]


def _header(page: Any, wanted: Sequence[str]) -> tuple[int, int]:
    """How many wanted names the page's header has, and its row: 0 if they are positions."""
    rows = list(islice(_rows(page), HEADER_WITHIN))
    count, first = sum(map(positions.is_position, wanted)), [cells for _, cells in rows]
    if count and not positions.has_header(first, wanted):
        return count if positions.numeric_share(first, wanted) else 0, 0
    ranks = {number: header_rank(cells, cells[0], wanted) for number, cells in rows}
    row = max(ranks, key=ranks.__getitem__, default=0)
    return ranks[row][0] if row else 0, row
