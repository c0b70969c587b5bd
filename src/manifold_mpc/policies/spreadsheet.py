"""Writing tables so that text in them stays text."""

import re
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from manifold_mpc.files import atomic

_LARGE = 200_000  # cells
_FORMULA = re.compile(r"^(?=[=+\-@\t\r])")


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Writes a table. Text that a spreadsheet would run as a formula gets an apostrophe first."""
    texts = {
        name: [*map(str, column.unique())]
        for name, column in table.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    risky = [name for name, values in texts.items() if any(map(_FORMULA.match, values))]
    table = table.assign(**{name: table[name].replace(_FORMULA, "'", regex=True) for name in risky})
    plain = (
        table.size > _LARGE
        and not any(pd.api.types.is_bool_dtype(table[name]) for name in table)
        and not any(re.search(r'[",\r\n]', text) for each in texts.values() for text in each)
    )
    with atomic(path) as file:
        table[: 0 if plain else None].to_csv(file, index=False, lineterminator="\n")
        if plain:  # Arrow is ten times as fast, but it quotes either all text or none
            options = csv.WriteOptions(include_header=False, quoting_style="none")
            csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), file, options)


def markdown(table: pd.DataFrame) -> str:
    """Returns a table as Markdown, with its text escaped."""

    def cell(value: object) -> str:
        if pd.isna(value):
            return ""
        text = f"{value:.5g}" if isinstance(value, float) else " ".join(str(value).split())
        return re.sub(r"([\\|<>`*\[\]])", r"\\\1", text)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)
