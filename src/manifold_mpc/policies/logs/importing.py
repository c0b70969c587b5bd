"""Policies that were solved elsewhere, brought into the columns of policies.csv."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manifold_mpc.config.logs import Logs
from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import UserError
from manifold_mpc.model.symbols import sides
from manifold_mpc.policies.logs.reading import Log, read_log
from manifold_mpc.policies.table import assign_splits, input_columns, input_sequences

_UNSEEN_SHARE = 0.2


@dataclass(frozen=True)
class Imported:
    """The policies of all of a system's logs, with what was noticed on reading them."""

    table: pd.DataFrame
    """Every policy of the files, in the columns of policies.csv."""
    notes: list[str]
    """Warnings about anything that the user might not expect."""
    sources: list[Log]


def import_policies(
    logs: Logs, problem: Problem, test_share: float, rng: np.random.Generator
) -> Imported:
    """Reads all files of `data`, joins them, and assigns the rows to the splits."""
    for index, path in enumerate(logs.files):
        if path.resolve() in [each.resolve() for each in logs.files[:index]]:
            raise UserError(f"`data` lists {path} twice. Remove one.")
    sources = [read_log(path, logs, problem) for path in logs.files]
    _check_alike(sources)
    table, horizon = _joined(sources), sources[0].horizon
    if "split" not in table:
        table["split"] = assign_splits(_unseen(table, rng), test_share, rng)
    values = [*problem.point, *input_columns(list(problem.inputs), horizon)]
    table = table.reindex(columns=["trajectory", "step", "split", *values, "cost", "status"])

    notes = [note for source in sources for note in source.notes]
    if logs.consecutive is not False:
        notes += _assumed_order(sources)
    if problem.horizon not in (None, horizon):
        notes.append(
            f"Each row of `data` has {horizon} step(s) of inputs, but `horizon` is "
            f"{problem.horizon}."
        )
    return Imported(table, [*notes, *_beyond_bounds(table, problem)], sources)


def _assumed_order(sources: Sequence[Log]) -> list[str]:
    """Says what was made of the files that have no clock. All of them are treated alike."""
    if not (loose := [source for source in sources if not source.ordered]):
        return []
    taken = (
        "each file counts as one trajectory, with a row for each sample and the oldest first"
        if loose[0].consecutive
        else (
            "each row counts as a trajectory. If the rows follow each other in time, the test "
            "errors will then look too small, so write `consecutive: true` beside `data`"
        )
    )
    names = ", ".join(source.path.name for source in loose)
    return [
        f"There is no `trajectory`, `step` or `time` in {names}, so {taken}. "
        "If there is such a column, name it under `columns`."
    ]


def _check_alike(sources: Sequence[Log]) -> None:
    first, units = sources[0], dict[str, tuple[str, Log]]()
    for source in sources:
        if source.horizon != first.horizon:
            raise UserError(
                f"Each row of {source.path} has {source.horizon} step(s) of inputs, but each row "
                f"of {first.path} has {first.horizon}. Give all files the same number of steps."
            )
        if ("split" in source.table) != ("split" in first.table):
            raise UserError(
                f"Only one of {first.path} and {source.path} has `split`. Give it in all or none."
            )
        for name, unit in source.units.items():
            known, other = units.setdefault(name, (unit, source))
            if unit != known:
                raise UserError(
                    f"{name} is in {known!r} in {other.path}, but in {unit!r} in {source.path}. "
                    "Convert one file, or spell the unit alike."
                )


def _joined(sources: Sequence[Log]) -> pd.DataFrame:
    """One table. Rows of one `family` may be of the same run, and are held out together."""
    parts, pieces = [], 0
    for source in sources:
        part = source.table.copy()
        part["piece"] = pd.factorize(part["piece"], sort=True)[0] + pieces
        pieces = part["piece"].max() + 1
        part["family"] = part.get("trajectory", "\n" + part["piece"].astype(str))
        parts.append(part)
    table = pd.concat(parts, ignore_index=True)
    if table["family"].str.fullmatch(r"0|[1-9][0-9]{0,14}").all():
        table["family"] = table["family"].astype(int)
    else:
        table["family"] = pd.factorize(table["family"])[0]
    distinct = table["family"].nunique() == pieces
    table["trajectory"] = table["family" if distinct else "piece"]
    return table


def _unseen(table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    names = np.unique(table["family"])
    if len(names) >= 5:
        held_out = rng.permutation(names)[: round(_UNSEEN_SHARE * len(names))]
        return table["family"].isin(held_out).to_numpy()
    # One long log: its end stands in for other trajectories.
    place = np.argsort(np.lexsort((table["step"], table["piece"])))
    return place >= (1 - _UNSEEN_SHARE) * len(table)


def _beyond_bounds(table: pd.DataFrame, problem: Problem) -> Iterator[str]:
    lows, highs = sides([entry.bounds for entry in problem.inputs.values()])
    policies = input_sequences(table[table["status"] == "solved"], problem).transpose(2, 0, 1)
    for name, low, high, policy in zip(problem.inputs, lows, highs, policies, strict=True):
        excess = np.maximum(low - policy, policy - high)
        if count := (excess > 1e-4 * np.abs(policy).max(initial=0)).any(axis=1).sum():
            yield (
                f"{count:,} policies exceed the input bounds, which controllers never will: {name} "
                f"reaches {policy.flat[excess.argmax()]:g}, outside [{low:g}, {high:g}]."
            )
