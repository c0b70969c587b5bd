"""Named columns of cells, whatever kind of file they came from."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from manifold_mpc.errors import UserError


class Stored(str):
    """A number that the file stores as a number, so that its decimal mark is not ambiguous."""


def text_of(value: object) -> str:
    """Returns a cell of a binary file as a text file would have it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return "" if value != value else Stored(repr(value).removesuffix(".0"))
    return "" if value is None else str(value).strip()


@dataclass(frozen=True)
class Body:
    """Some columns, by their place in the header. Each holds either numbers or text."""

    rows: np.ndarray
    """As an editor or a spreadsheet numbers them."""
    cells: Mapping[int, np.ndarray]

    def texts(self, column: int) -> list[str]:
        """Returns a column's cells as text."""
        cells = self.cells[column]
        return list(map(text_of, cells)) if cells.dtype.kind == "f" else cells.tolist()

    def first(self, count: int) -> "Body":
        """Returns the first `count` rows."""
        return Body(self.rows[:count], {key: cells[:count] for key, cells in self.cells.items()})


class Sheet(ABC):
    """A table with named columns. There is a subclass for each kind of file."""

    usual_mark: str | None = None
    """The decimal mark that goes with the file's delimiter, if one does."""

    def __init__(
        self, label: str, names: list[str], header_row: int | None = None, by_position: bool = False
    ) -> None:
        self.label, self.names, self.header_row = label, names, header_row
        self.by_position = by_position
        """Whether there is no header, and the names are the columns' positions."""
        self.units: dict[int, str] = {}
        """From a row beneath the header."""
        self.preamble: list[tuple[int, list[str]]] = []
        """The number and the cells of each row above the header, or above data without one."""
        self.skipped: dict[str, list[int]] = {}
        """The rows that hold no policy, by what they are."""

    @abstractmethod
    def body(self, columns: Collection[int], numeric: Collection[int]) -> Body:
        """Reads the cells of `columns`, of which those in `numeric` should hold numbers."""

    def skip(self, what: str, row: int) -> None:
        """Records that a row holds no data, and what it holds instead."""
        self.skipped.setdefault(what, []).append(row)

    def bad_header(self, problem: str) -> UserError:
        """Returns an error that names the file and its header row."""
        row = f", row {self.header_row}" if self.header_row else ""
        return UserError(f"{self.label}{row}: {problem}")

    def bad_cell(self, row: int, column: int, problem: str) -> UserError:
        """Returns an error that names the file, the row and the column."""
        return UserError(f"{self.label}, row {row}, column {self.names[column]}: {problem}")
