"""Policies that were solved elsewhere, brought into the columns of policies.csv."""

import re
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import SPLITS
from manifold_mpc.errors import UserError, unknown
from manifold_mpc.mpc.model import sides
from manifold_mpc.policies.logs.sheet import Sheet
from manifold_mpc.policies.table import assign_splits, move_columns, moves

_SUCCESS = ("solved", "success", "succeeded", "solve_succeeded", "converged", "optimal", "ok")
_UNSEEN_SHARE = 0.2


def import_policies(
    path: Path, problem: Problem, test_share: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, list[str]]:
    """The table, with every row of the file, and notes on what the user might not expect."""
    sheet = Sheet(path, [*problem.point, *move_columns(list(problem.inputs), 1)])
    horizon = _horizon(sheet, problem)
    required = [*problem.point, *move_columns(list(problem.inputs), horizon)]
    columns = {}
    for name in [*required, "step", "cost", "trajectory", "split", "status"]:
        index = sheet.column(name)
        if index is not None:
            columns[name] = index
        elif name in required:
            raise sheet.missing(name)
    table = _complete(_read(sheet, columns, required), test_share, rng)
    table = table[["trajectory", "step", "split", *required, "cost", "status"]]

    notes = []
    if unused := [name for i, name in enumerate(sheet.names) if name and i not in columns.values()]:
        notes.append(f"These columns of {path.name} are not used: {', '.join(unused)}.")
    if problem.horizon not in (None, horizon):
        notes.append(f"{path.name} holds {horizon} move(s) a row; `horizon` is {problem.horizon}.")
    low, high = sides([entry.bounds for entry in problem.inputs.values()])
    policy = moves(table[table["status"] == "solved"], problem)
    slack = 1e-4 * np.abs(policy).max(axis=(0, 1), initial=0)
    if beyond := int(((policy < low - slack) | (policy > high + slack)).any(axis=(1, 2)).sum()):
        notes.append(f"{beyond:,} policies exceed the input bounds, which controllers never will.")
    return table, notes


def _horizon(sheet: Sheet, problem: Problem) -> int:
    """One past the highest move number in the header."""
    steps = [0]
    for name in problem.inputs:
        if sheet.column(f"{name}_0") is None:
            raise sheet.missing(f"{name}_0", f"Moves count from zero: {name}_0, {name}_1, ...")
        pattern = re.compile(rf"{name}_(0|[1-9][0-9]{{0,2}})", re.IGNORECASE)
        steps += [int(match[1]) for each in sheet.names if (match := pattern.fullmatch(each))]
    return max(steps) + 1


def _read(sheet: Sheet, columns: dict[str, int], required: list[str]) -> pd.DataFrame:
    numeric = [name for name in columns if name in (*required, "step", "cost")]
    mark = sheet.decimal_mark([columns[name] for name in numeric])
    parts, remaining = [], sheet.rows()
    while rows := list(islice(remaining, 20_000)):
        part = {
            name: np.array([_label(sheet, name, line, index, cells[index]) for line, cells in rows])
            for name, index in columns.items()
            if name not in numeric
        }
        solved = part.setdefault("status", np.full(len(rows), "solved")) == "solved"
        for name in numeric:
            needed = np.full(len(rows), name == "step") | (solved & (name != "cost"))
            part[name] = sheet.numbers(rows, columns[name], mark, needed)
        for i in np.flatnonzero(part.get("step", np.zeros(1)) % 1):
            raise sheet.bad_cell(rows[i][0], columns["step"], "a step must be a whole number.")
        parts.append(pd.DataFrame(part))
    if not parts:
        raise UserError(f"{sheet.path}: there are no rows below the header.")
    return pd.concat(parts, ignore_index=True)


def _label(sheet: Sheet, name: str, line: int, column: int, cell: str) -> str:
    if not cell:
        raise sheet.bad_cell(line, column, "the cell is empty.")
    if name == "trajectory":
        return cell
    word = cell.lower()
    if name == "split" and word not in SPLITS:
        raise sheet.bad_cell(line, column, unknown("split", cell, SPLITS))
    if name == "status" and re.fullmatch(r"[-+]?[0-9.,]+", word):
        raise sheet.bad_cell(
            line,
            column,
            f"the code {cell} is ambiguous: success is 0 in acados and 1 in MATLAB. "
            "Write `solved`, or the reason why not.",
        )
    return "solved" if word in _SUCCESS else word


def _complete(table: pd.DataFrame, test_share: float, rng: np.random.Generator) -> pd.DataFrame:
    """Fills in the optional columns."""
    if "trajectory" not in table:  # a step that does not rise starts a new trajectory
        steps = table["step"] if "step" in table else pd.Series(0, table.index)
        table["trajectory"] = (steps.diff() <= 0).cumsum()
    elif table["trajectory"].str.fullmatch(r"0|[1-9][0-9]{0,14}").all():
        table["trajectory"] = table["trajectory"].astype(int)
    else:
        table["trajectory"] = pd.factorize(table["trajectory"])[0]
    steps = table["step"] if "step" in table else table.groupby("trajectory").cumcount()
    table["step"] = steps.astype(int)
    if "cost" not in table:
        table["cost"] = np.nan
    if "split" not in table:
        names = np.unique(table["trajectory"])
        if len(names) >= 5:
            held_out = rng.permutation(names)[: round(_UNSEEN_SHARE * len(names))]
            unseen = table["trajectory"].isin(held_out).to_numpy()
        else:  # one long log: its end stands in for other trajectories
            unseen = np.arange(len(table)) >= (1 - _UNSEEN_SHARE) * len(table)
        table["split"] = assign_splits(unseen, test_share, rng)
    return table
