"""Numbers as people and programs write them, and which mark is the decimal one."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from manifold_mpc.tabular.names import NARROW
from manifold_mpc.tabular.sheet import Body, Sheet, Stored

_OTHER = {".": ",", ",": "."}
_PLAIN = NARROW | str.maketrans("\u2212\u2013", "--")
_AT_ONCE = 1000  # cells
_PLAIN_CHARACTERS = re.compile(r"[-+0-9.,eE]*")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# Fortran writes 1.0D+00, and leaves the letter out of an exponent of three digits.
_FORTRAN = re.compile(r"(?<=[0-9.])[dD](?=[-+]?[0-9]+$)|(?<=[0-9])(?=[-+][0-9]{3}$)")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,'\u2019\s])[0-9]{3}(?:\1[0-9]{3})*([.,][0-9]*)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_ONE_MARK = re.compile(r"[-+]?[0-9]*([.,])[0-9]*(?:[eEdD][-+]?[0-9]+)?")
_SMALL_WHOLE = re.compile(r"[-+]?[0-9]{1,3}")
_UNGROUPED = re.compile(r"[-+]?[0-9]{4}")
_MISSING = re.compile(r"[-+]*(?:nan|nan\(ind\)|inf|infinity)?|#?n/?a|<na>|none|null|missing|#nv")


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or marks a missing value as NaN or N/A do."""
    return bool(_MISSING.fullmatch(cell.lower()))


def parse(cell: str, mark: str) -> float:
    """Returns a cell's number, or NaN if it is not a number with this decimal mark."""
    if isinstance(cell, Stored) or (mark == "." and _NUMBER.fullmatch(cell)):
        return float(cell)
    cell = cell.translate(_PLAIN)
    if (match := _GROUPED.fullmatch(cell)) and match[1] != mark:
        cell = cell.replace(match[1], "")
    if _OTHER[mark] in cell:
        return np.nan
    cell = cell.replace(mark, ".")
    cell = _FORTRAN.sub("e", cell) if "." in cell or "d" in cell.lower() else cell
    return float(cell) if _NUMBER.fullmatch(cell) else np.nan


def values(body: Body, column: int, mark: str) -> np.ndarray:
    """Returns a column as numbers, with NaN for each cell that is not a finite number."""
    found = body.cells[column]
    if found.dtype.kind != "f":
        cells = found.tolist()
        parts = (_parse_all(cells[i : i + _AT_ONCE], mark) for i in range(0, len(cells), _AT_ONCE))
        found = np.array(list(chain.from_iterable(parts)), float)
    return np.where(abs(found) < 1e300, found, np.nan)


def _parse_all(cells: list[str], mark: str) -> list[float]:
    """Does what `parse` does for each cell, but much faster if they are all plain."""
    text = "".join(cells)
    if _OTHER[mark] not in text and _PLAIN_CHARACTERS.fullmatch(text):
        with suppress(ValueError):
            return [float(cell.replace(",", ".") or "nan") for cell in cells]
    return [np.nan if ":" in cell else parse(cell, mark) for cell in cells]


def check(sheet: Sheet, body: Body, column: int, bad: np.ndarray, needed: np.ndarray) -> None:
    """Raises UserError at the first `bad` cell, unless it is marked missing and not `needed`."""
    texts = body.texts(column) if bad.any() else []
    for i in np.flatnonzero(bad):
        if needed[i] or not is_missing(texts[i]):
            cell = texts[i]
            problem = f"{cell[:40]!r} is not a finite number." if cell else "the cell is empty."
            if any(np.isfinite(parse(cell, mark)) for mark in _OTHER):
                problem += " Its decimal mark is not that of the other numbers."
            raise sheet.bad_cell(body.rows[i], column, f"{problem} Correct it, or remove the row.")


def decimal_mark(sheet: Sheet, body: Body, columns: Sequence[int]) -> str:
    """Returns the decimal mark, from the first number that can be read in only one way."""
    settled = next(
        (mark for column in columns for cell in _typed(body, column) if (mark := _mark_of(cell))),
        None,
    )
    mark = settled or sheet.usual_mark or "."
    for column in columns:
        cells = list(_typed(body, column))
        ambiguous = [
            (i, match)
            for i, cell in enumerate(cells)
            if not (settled and _OTHER[settled] not in cell)
            and (match := _AMBIGUOUS.fullmatch(cell))
        ]
        if not ambiguous:
            continue
        place, first = ambiguous[0]
        if settled:
            clear = _are_thousands(cells, len(ambiguous), settled)
        else:
            clear = first[1] == mark and _are_decimals(sheet, body, columns, cells)
        if not clear:
            whole = first[0].replace(first[1], "")
            raise sheet.bad_cell(
                body.rows[place],
                column,
                f"{first[0]!r} is ambiguous: {first[1]!r} may mark decimals or thousands. Write "
                f'`decimal_mark: "{_OTHER[first[1]]}"` beside the path if it is {whole}, and '
                f'`decimal_mark: "{first[1]}"` if it is {parse(first[0], first[1]):g}.',
            )
    return mark


def _typed(body: Body, column: int) -> Iterator[str]:
    """The cells that were written as text; the others are blank."""
    cells = body.cells[column]
    for cell in cells.tolist() if cells.dtype.kind != "f" else ():
        yield "" if isinstance(cell, Stored) else cell if cell.isascii() else cell.translate(_PLAIN)


def _mark_of(cell: str) -> str | None:
    if _AMBIGUOUS.fullmatch(cell):
        return None
    if match := _GROUPED.fullmatch(cell):
        return match[2][0] if match[2] else _OTHER.get(match[1])
    return match[1] if len(cell) > 1 and (match := _ONE_MARK.fullmatch(cell)) else None


def _are_thousands(cells: list[str], ambiguous: int, mark: str) -> bool:
    """Whether the other mark groups a column's digits, and is not a typo or another locale's."""
    return (
        ambiguous > 1
        and not any(map(_UNGROUPED.match, cells))
        and any(_SMALL_WHOLE.fullmatch(cell) or _mark_of(cell) == mark for cell in cells)
    )


def _are_decimals(sheet: Sheet, body: Body, columns: Sequence[int], cells: list[str]) -> bool:
    """Whether a column of numbers such as 1.234 is safe to read with the file's usual mark."""
    if any(map(_UNGROUPED.match, cells)):
        return True
    if any(map(_SMALL_WHOLE.fullmatch, cells)):
        # A program that writes 809 without decimals would write 1.2, not 1.200.
        padded = any(cell.endswith("0") and _AMBIGUOUS.fullmatch(cell) for cell in cells)
        return bool(sheet.usual_mark) and not padded
    fixed = [any(map(_AMBIGUOUS.fullmatch, _typed(body, column))) for column in columns]
    return bool(sheet.usual_mark) or all(fixed)
