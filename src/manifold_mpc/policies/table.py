"""policies.csv: its columns, its splits, and whether enough of it was solved."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import SPLITS
from manifold_mpc.errors import UserError
from manifold_mpc.files import Record, read_arrays
from manifold_mpc.policies.failures import explain

MIN_TRAINING_ROWS = 10


def input_columns(inputs: Sequence[str], horizon: int) -> list[str]:
    """Returns the names of the columns that hold a policy, input by input."""
    return [f"{name}_{step}" for name in inputs for step in range(horizon)]


def horizon_of(columns: Sequence[str], problem: Problem) -> int:
    """Returns the number of steps in the policies of a table with these columns."""
    name = next(iter(problem.inputs))
    steps = 0
    while f"{name}_{steps}" in columns:
        steps += 1
    return steps


def input_sequences(table: pd.DataFrame, problem: Problem) -> np.ndarray:
    """Returns the table's policies as an array of shape (rows, horizon, inputs)."""
    horizon = horizon_of(table.columns, problem)
    flat = table[input_columns(list(problem.inputs), horizon)].to_numpy(float)
    return flat.reshape(len(table), len(problem.inputs), horizon).transpose(0, 2, 1)


def read(path: Path) -> pd.DataFrame:
    """Reads a policies.csv that this package wrote."""
    return pd.read_csv(path, keep_default_na=False, na_values=[""])


def assign_splits(unseen: np.ndarray, test_share: float, rng: np.random.Generator) -> np.ndarray:
    """Divides the rows that are not `unseen` into `train` and `test`, at random."""
    split = np.where(unseen, "unseen", "train")
    rows = rng.permutation(np.flatnonzero(~unseen))
    split[rows[: round(test_share * len(rows))]] = "test"
    return split


def from_shards(
    paths: Sequence[Path], problem: Problem, test_share: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Joins the files of `solve_shard` into the table of policies."""
    shards = [read_arrays(path) for path in paths]
    rows = {key: np.concatenate([arrays[key] for _, arrays in shards]) for key in shards[0][1]}
    unseen = np.concatenate([np.full(len(a["step"]), m["group"] == "unseen") for m, a in shards])
    count, horizon, _ = rows["policy"].shape
    flat = rows["policy"].transpose(0, 2, 1).reshape(count, -1)
    first_unseen = rows["trajectory"][~unseen].max() + 1
    return pd.DataFrame(
        {
            "trajectory": rows["trajectory"] + np.where(unseen, first_unseen, 0),
            "step": rows["step"],
            "split": assign_splits(unseen, test_share, rng),
            **dict(zip(problem.point, rows["point"].T, strict=True)),
            **dict(zip(input_columns(list(problem.inputs), horizon), flat.T, strict=True)),
            **{key: rows[key] for key in ("cost", "status", "iterations")},
        }
    )


def census(table: pd.DataFrame, max_failures: float = 1.0) -> Record:
    """Counts the rows by status and split, and stops if too few of them are usable."""
    statuses = Counter(table["status"])
    solved = table["status"] == "solved"
    splits = {name: int((solved & (table["split"] == name)).sum()) for name in SPLITS}
    reasons = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common(8))
    failures = table[~table["status"].isin(["solved", "infeasible"])]
    # A trajectory counts once: one that is carried on past a failure is likely to meet more.
    failed = failures["trajectory"].nunique() if "trajectory" in table else len(failures)
    if failed > max_failures * (len(table) - len(failures) + failed):
        raise UserError(
            f"{len(failures):,} of {len(table):,} solves failed, more than `sampling.max_failures` "
            f"({max_failures:g}) allows: {explain(failures['status'])}"
        )
    if splits["train"] < MIN_TRAINING_ROWS:
        raise UserError(
            f"Only {splits['train']} solved policies are left to train on ({reasons}); at least "
            f"{MIN_TRAINING_ROWS} are needed. Provide more, or sample where the MPC is feasible."
        )
    return {"statuses": dict(statuses), "splits": splits}
