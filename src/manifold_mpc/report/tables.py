"""Tidy tables, one measurement a row, and beside each a Markdown view in the paper's shape."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path

import pandas as pd

from manifold_mpc.files import Record, write_text
from manifold_mpc.policies.spreadsheet import markdown, write_csv
from manifold_mpc.report.claims import evaluate_claims
from manifold_mpc.report.columns import COLUMNS
from manifold_mpc.report.results import Results, SystemResults
from manifold_mpc.scoring.results import Summary

Rows = Iterator[tuple[str, Record]]  # a table's name, and a row that may have further keys


def _controller_rows(summary: Summary) -> Rows:
    for entry in summary.controllers:
        status = f"failed: {entry.failure}" if entry.failure else "fitted"
        row = entry.row() | {"status": status, "recommended": entry is summary.best}
        yield "controllers", row
        yield "verdicts", row | entry.verdict.figures()
        yield from (("limits", row | dict(value)) for value in entry.verdict.limits)
        if robust := entry.verdict.robust:
            yield from (("margins", row | dict(margin)) for margin in robust.margins)
        if entry.failure:
            continue
        yield "latency", row | {f"mpc_{key}": value for key, value in summary.mpc or []}
        yield from (("policy_mse", row | dict(error)) for error in entry.errors)
        for k, r2 in enumerate(entry.kept_phi, 1):
            yield "phi_r2", row | {"coordinate": k, "r2": r2}
        if entry.noisy and summary.mpc:
            yield "closed_loop", row | dict(entry.noisy) | {"redrawn": summary.mpc.redrawn}
        if entry.quiet and (view := entry.history):
            row |= {"measured": " ".join(view.measure), "history": view.history}
            row |= {"measurement_noise": max(view.noise.values(), default=0.0)}
            yield "policy_observer", row | dict(entry.quiet) | {"state_noise": False}
            yield "policy_observer", row | dict(entry.loop) | {"state_noise": True}


def _structure_rows(structure: Record) -> Rows:
    for name, view in structure["parametrizations"].items():
        for embedding in (each for each in view["embeddings"] if "failure" not in each):
            label = {"parametrization": name, "embedding": embedding["name"]}
            is_pca = embedding["kind"] == "pca"
            unmeasured = ["dimension", "dimension_may_be_higher"] if is_pca else []
            yield "law", embedding | label | dict.fromkeys(unmeasured)
            for k, pair in enumerate(
                zip(embedding["eigenvalues"], embedding["residuals"], strict=True), 1
            ):
                row = {"eigenvector": k, "eigenvalue": pair[0], "residual": pair[1]}
                yield "embeddings", label | row | {"selected": k in embedding["selected"]}
    for name, choice in structure["sensors"].items():
        yield from (("sensors", row | {"parametrization": name}) for row in choice["rows"])
    modes = structure.get("modes", {})
    for k, values in enumerate(
        zip_longest(*[modes.get(key, []) for key in ("real", "imaginary", "hankel")]), 1
    ):
        yield "modes", dict(zip(COLUMNS["modes"][1:], (k, *values), strict=True))


def _rows(system: SystemResults) -> Rows:
    yield from _controller_rows(system.summary)
    yield from _structure_rows(system.structure)
    for entry in system.summary.observers:
        yield from (("inverse_mse", dict(entry) | dict(row)) for row in entry.errors)
    for name, study in system.studies.items():
        yield from (("guarantees" if name == "guarantee" else name, row) for row in study["rows"])


def build_tables(results: Results, claims: Path) -> dict[str, pd.DataFrame]:
    """Builds every table of `COLUMNS`. `claims` is the file of the paper's claims."""
    rows: dict[str, list[Record]] = {name: [] for name in COLUMNS} | {
        "claims": evaluate_claims(results, claims)
    }
    for label, system in results.systems.items():
        for name, row in _rows(system):
            rows[name].append({key: row.get(key) for key in COLUMNS[name]} | {"system": label})
    tables = {name: pd.DataFrame(rows[name], columns=columns) for name, columns in COLUMNS.items()}
    counts = (  # whole numbers that may be missing
        "rank policies dimension c_table_bytes infeasible_steps starts infeasible unsolved "
        "set_aside steps mpc_runs sample chain_runs chain_sample chain_lost weights "
        "excluded chain_warm_up"
    ).split()
    return {name: t.astype({c: "Int64" for c in counts if c in t}) for name, t in tables.items()}


def paper_view(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Pivots a table of MSEs into the paper's shape. Other tables stay as they are."""
    if name == "policy_mse":
        table = table[table["step"].isin([0, 4, 9]) & (table["split"] != "train")]
        table = table.assign(column=table["split"] + ", move " + (table["step"] + 1).astype(str))
        index = ["system", "parametrization", "controller", "input"]
        table = table.sort_values(["split", "step"], kind="stable")
    elif name == "inverse_mse":
        table = table.assign(column=table["split"])[table["split"] != "train"]
        index = ["system", "parametrization", "observer", "variable"]
    else:
        return table
    return table.pivot_table("mse", index, "column", sort=False).reset_index()


def write_tables(results: Results, claims: Path, paths: Sequence[Path]) -> None:
    """Writes the table that each path names as CSV, and its Markdown view beside it."""
    tables = build_tables(results, claims)
    for path in paths:
        table = tables[path.stem]
        write_csv(path, table)
        view = (
            markdown(paper_view(path.stem, table))
            if len(table)
            else "Nothing in this run gives a row.\n"
        )
        write_text(path.with_suffix(".md"), view)
