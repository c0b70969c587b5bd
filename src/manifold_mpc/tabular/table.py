"""A file's columns of numbers, by name."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from manifold_mpc.errors import UserError, unknown
from manifold_mpc.tabular import numbers
from manifold_mpc.tabular.formats import open_sheet
from manifold_mpc.tabular.names import folded, split_unit
from manifold_mpc.tabular.rows import statistics_at_end
from manifold_mpc.tabular.sheet import Sheet


def read_columns(
    path: Path,
    headings: Mapping[str, str],
    required: Sequence[str],
    title: str | None,
    mark: str | None,
) -> dict[str, np.ndarray]:
    """Returns those columns in `headings` that the file has. `T[3]` and `T_3 (K)` match T3."""
    sheet, places = open_sheet(path, [headings[name] for name in required], title), {}
    for name, heading in headings.items():
        if name in required or matching_columns(sheet, heading, headings.values()):
            remedy = f"Name the one for {name} under `columns`."
            places[name] = find_column(sheet, heading, headings.values(), remedy)
    body = sheet.body(places.values(), places.values())
    if not len(body.rows):
        raise UserError(f"{sheet.label}: there are no rows below the header.")
    mark = mark or numbers.decimal_mark(sheet, body, list(places.values()))
    table = np.column_stack([numbers.values(body, place, mark) for place in places.values()])
    table = table[: len(table) - statistics_at_end(table)]
    for place, missing in zip(places.values(), np.isnan(table).T, strict=True):
        numbers.check(sheet, body.first(len(table)), place, missing, np.ones(len(table), bool))
    return dict(zip(places, table.T, strict=True))


def find_column(sheet: Sheet, heading: str, wanted: Collection[str], remedy: str) -> int:
    """Returns the place of one of the `wanted` headings, or raises UserError with the remedy."""
    found = matching_columns(sheet, heading, wanted)
    if found[1:]:
        raise sheet.bad_header(f"{len(found)} columns are named {heading!r}. Rename all but one.")
    if not found:
        problem = unknown("column", heading, filter(None, sheet.names), taken=wanted)
        raise sheet.bad_header(f"{problem} {remedy}")
    return found[0]


def matching_columns(sheet: Sheet, heading: str, wanted: Collection[str]) -> list[int]:
    """Returns the places of the columns that spell one of the `wanted` headings."""
    return [i for i, each in enumerate(sheet.names) if each == heading] or [
        i
        for i, each in enumerate(sheet.names)
        if _plain(each, heading) == _plain(heading, heading) and each not in wanted
    ]


def _plain(text: str, heading: str) -> str:
    """In a symbol of one letter, the case has meaning: t is seldom T."""
    bare = split_unit(text)[0]
    return bare if len(heading) == 1 else folded(bare).replace("_", "")
