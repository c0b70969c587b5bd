"""Writes the tables of measured figures into the README and the docs: `make generated`.

A page asks for a table with the two lines `<!-- table: NAME -->` and `<!-- end of table -->`.
tables.yaml says how each table is made from a CSV file in benchmarks/results/.
"""

import csv
import re
import statistics
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
TABLES = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text(encoding="utf-8"))
BEGIN, END = "<!-- table: {} -->", "<!-- end of table -->"
Row = dict[str, str]


def grouped(rows: Iterable[Row], column: str) -> dict[str, list[Row]]:
    """Returns the rows for each value of a column, in the order of their first appearance."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def origin(rows: Iterable[Row]) -> Row:
    """Returns the commits and the processors of several rows, as those of one."""
    rows = list(rows)
    return {column: ", ".join(grouped(rows, column)) for column in ("commit", "processor")}


def oldest_and_newest(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Returns the baseline's runs of its oldest commit, and the newest run of each plant and seed.

    Runs of the oldest commit count as the newest only if there is no other commit.
    """
    commits = grouped(sorted(rows, key=lambda row: (row["commit_time"], row["commit"])), "commit")
    if len(commits) < 2:
        return [], rows
    oldest, *later = commits.values()
    newest = {(row["plant"], row["seed"]): row for runs in later for row in runs}
    return oldest, [row for row in rows if newest.get((row["plant"], row["seed"])) is row]


def baseline_by_plant(rows: list[Row]) -> list[Row]:
    """Summarizes the newest runs of each plant over the seeds."""
    summaries = []
    for plant, runs in grouped(oldest_and_newest(rows)[1], "plant").items():
        summary = {"plant": plant} | origin(runs)
        summary["passes"] = f"{sum(run['verdict'] == 'pass' for run in runs)} of {len(runs)}"
        for column, combine, form in (
            ("cost_ratio", statistics.median, ".4f"),
            ("worst_cost_ratio", max, ".3f"),
            ("weights", statistics.median, ".0f"),
            ("wall_seconds", statistics.median, ".0f"),
        ):
            values = [float(run[column]) for run in runs if run[column] not in ("", "nan")]
            summary[column] = format(combine(values), form) if values else ""
        summaries.append(summary)
    return summaries


def baseline_wall_times(rows: list[Row]) -> list[Row]:
    """Sums the wall times of the runs that both versions finished on the same processor."""
    oldest, newest = (
        {(run["plant"], run["seed"], run["processor"]): run for run in runs if run["wall_seconds"]}
        for runs in oldest_and_newest(rows)
    )
    common = [key for key in oldest if key in newest]
    if not common:
        return []
    versions = [[runs[key] for key in common] for runs in (oldest, newest)]
    seconds = [sum(float(run["wall_seconds"]) for run in runs) for runs in versions]
    return [
        origin(runs)
        | {
            "runs": str(len(runs)),
            "passes": str(sum(run["verdict"] == "pass" for run in runs)),
            "wall_seconds": f"{total:.0f}",
            "ratio": f"{total / seconds[0]:.2f}",
        }
        for runs, total in zip(versions, seconds, strict=True)
    ]


SUMMARIES: dict[str, Callable[[list[Row]], list[Row]]] = {
    "by_plant": baseline_by_plant,
    "wall_times": baseline_wall_times,
}


def cell(template: str, row: Row) -> str:
    """Fills a template with a row's values. Whole numbers get separators of thousands."""
    values = {
        column: f"{int(text):,}" if text.isdecimal() and column != "commit" else text
        for column, text in row.items()
    }
    return " ".join(template.format_map(values).split()).replace("|", r"\|")


def grid(table: dict[str, Any], rows: list[Row]) -> list[list[str]]:
    """Returns the headings and the lines of a table."""
    headings, templates = list(table["columns"]), table["columns"].values()
    if "across" not in table:
        return [headings, *[[cell(each, row) for each in templates] for row in rows]]
    lines: dict[tuple[str, ...], Row] = {}
    for row in rows:
        line = lines.setdefault(tuple(cell(each, row) for each in templates), {})
        line[cell(table["across"], row)] = cell(table["cell"], row)
    across = list(dict.fromkeys(cell(table["across"], row) for row in rows))
    return [
        [*headings, *across],
        *[[*first, *[line.get(each, "") for each in across]] for first, line in lines.items()],
    ]


def markdown(name: str, results: Path = RESULTS) -> str:
    """Returns a table, with a line that says how, at which commit and where it was measured."""
    table = TABLES[name]
    with (results / f"{table.get('file', name)}.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    if "summary" in table:
        rows = SUMMARIES[table["summary"]](rows)
    command = f"`python benchmarks/{table['benchmark']}.py`"
    if not rows:
        return f"These figures have not been measured yet. The command is {command}."
    headings, *lines = grid(table, rows)
    text = [f"| {' | '.join(line)} |" for line in (headings, ["---"] * len(headings), *lines)]
    sources = []
    for processor, group in grouped(rows, "processor").items():
        commits = list(dict.fromkeys(origin(group)["commit"].split(", ")))
        noun = "commit" if len(commits) == 1 else "commits"
        sources.append(f"at {noun} {', '.join(commits)} on {processor}")
    return "\n".join([*text, "", f"Measured with {command} {', and '.join(sources)}."])


def filled(page: str, results: Path = RESULTS) -> str:
    """Returns the text of a page with all its tables up to date."""
    beginning = re.compile(f"^{BEGIN.format('(.*)')}$", re.MULTILINE)
    first, *parts = beginning.split(page)
    text = [first]
    for name, rest in zip(parts[::2], parts[1::2], strict=True):
        if name not in TABLES:
            raise ValueError(f"tools/tables.yaml has no table {name}")
        if END not in rest:
            raise ValueError(f"the table {name} lacks its line {END}")
        text.append(f"{BEGIN.format(name)}\n{markdown(name, results)}\n{rest[rest.index(END) :]}")
    return "".join(text)


def pages() -> list[Path]:
    """Returns the pages that may hold a table."""
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


if __name__ == "__main__":
    for path in pages():
        before = path.read_text(encoding="utf-8")
        try:
            after = filled(before)
        except ValueError as error:
            sys.exit(f"{path}: {error}")
        if after != before:
            path.write_text(after, encoding="utf-8")
