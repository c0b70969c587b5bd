"""Writing tables so that text in them stays text."""

import re
from pathlib import Path

import pandas as pd

from manifold_mpc.files import atomic


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = {
        name: column.replace(r"^(?=[=+\-@\t\r])", "'", regex=True)
        for name, column in table.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    with atomic(path) as file:
        table.assign(**safe).to_csv(file, index=False, lineterminator="\n")


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if pd.isna(value):
            return ""
        text = f"{value:.5g}" if isinstance(value, float) else " ".join(str(value).split())
        return re.sub(r"([\\|<>`*\[\]])", r"\\\1", text)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)
