"""Writing measured figures to CSV files, with the commit and the processor of each row.

The docs show each cell as it is written here, so a benchmark rounds its own figures.
"""

import csv
import platform
import re
import subprocess
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from support import ROOT

Row = dict[str, object]
QUICK_FOLDER = ROOT / "results" / "quick"
MEASURED_CODE = ("src", "workflow", "Snakefile", "config.yaml", "examples", "benchmarks")


def significant(value: float, digits: int = 3) -> str:
    """Returns the value rounded to so many significant digits."""
    if 0 < abs(value) < 1e-4:
        return f"{value:.{digits - 1}e}"
    text = np.format_float_positional(value, precision=digits, unique=False, fractional=False)
    return text.removesuffix(".")


def _git(*arguments: str) -> str | None:
    """What git prints, or None if it fails, as it does outside a checkout."""
    try:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    except OSError:
        return None
    return None if done.returncode else done.stdout.strip()


def commit(revision: str | None = None) -> str:
    """Returns the short hash of a revision or the working tree, with `-dirty` if that is edited."""
    name = _git("rev-parse", "--short=7", f"{revision or 'HEAD'}^{{commit}}")
    if name is None:
        return "unknown"
    if not revision and _git("diff", "--name-only", "HEAD", "--", *MEASURED_CODE, ":!*/results/*"):
        return f"{name}-dirty"
    return name


def commit_time(revision: str | None = None) -> str:
    """Returns when a revision was committed, in UTC. Outside a checkout it is the present time."""
    seconds = _git("log", "-1", "--format=%ct", revision or "HEAD", "--")
    moment = datetime.fromtimestamp(int(seconds), UTC) if seconds else datetime.now(UTC)
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


def processor() -> str:
    """Returns the model name of this machine's processor."""
    file = Path("/proc/cpuinfo")
    found = re.search(r"^model name\s*: (.+)$", file.read_text() if file.exists() else "", re.M)
    return found[1] if found else platform.processor() or platform.machine()


def csv_file(name: str, *, quick: bool) -> Path:
    """Returns the path of a benchmark's table. A quick run never writes a committed one."""
    return (QUICK_FOLDER if quick else ROOT / "benchmarks" / "results") / f"{name}.csv"


def record(file: Path, rows: Sequence[Row], *, key: Sequence[str] = ()) -> None:
    """Prints the rows and writes them to the file.

    The rows take the place of the earlier ones that have the same values in the `key` columns.
    Without a key they replace all earlier rows, unless there are no new ones.
    """
    if not rows:
        return
    print(f"\n{file}\n{pd.DataFrame(rows).to_string(index=False)}", flush=True)
    origin = {"commit": commit(), "processor": processor()}
    rows = [row | {name: row.get(name, value) for name, value in origin.items()} for row in rows]
    earlier: list[Row] = []
    if key and file.exists():
        with file.open(encoding="utf-8", newline="") as text:
            earlier = list(csv.DictReader(text))
    groups = _grouped(earlier, key) | _grouped(rows, key)
    columns = dict.fromkeys(name for row in [*rows, *earlier] for name in row)
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("w", encoding="utf-8", newline="") as text:
        writer = csv.DictWriter(text, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for group in groups.values() for row in group)


def _grouped(rows: Sequence[Row], key: Sequence[str]) -> dict[tuple[str, ...], list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(str(row.get(name)) for name in key), []).append(row)
    return groups
