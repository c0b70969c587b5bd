"""From policies.csv to the dataset of one parametrization."""

import numpy as np
import pandas as pd

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import History, Seen, history_of
from manifold_mpc.errors import UserError
from manifold_mpc.features import determinacy
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.model.symbols import Symbols
from manifold_mpc.policies.logs.order import row_before
from manifold_mpc.policies.table import input_sequences
from manifold_mpc.synthesis.feasible_set import feasible_set

_MOST_COORDINATES = 16  # later eigenvectors are harmonics, and slow to tell from new directions
_USUAL_WHOLE_HISTORIES = 0.25  # the share of training rows below which a warning is given


def check_history(table: pd.DataFrame, parametrization: Seen) -> list[str]:
    """Returns a warning if few training rows have a whole history, and raises if none has."""
    if not (history := history_of(parametrization)):
        return []
    table = table[table["status"] == "solved"]
    before = row_before(table["trajectory"].to_numpy(), table["step"].to_numpy())
    oldest = np.flatnonzero(table["split"] == "train")
    count = len(oldest)
    for _ in range(history.history):
        oldest = before[oldest][before[oldest] >= 0]
    needs = f"`history: {history.history}` needs {history.history + 1} solved rows"
    needs += " of one trajectory at consecutive steps"
    if not len(oldest):
        raise UserError(
            f"{needs}, and no training row ends such a sequence. Shorten the history, or check "
            "the `trajectory`, `step` and `time` of the policies, and `consecutive`."
        )
    if len(oldest) >= _USUAL_WHOLE_HISTORIES * count:
        return []
    return [f"{needs}. Only {len(oldest):,} of {count:,} training rows end such a sequence."]


def parametrize(
    table: pd.DataFrame,
    problem: Problem,
    parametrization: list[str] | History,
    policy_steps: int | None,
    rng: np.random.Generator,
    checked: bool = True,
) -> Dataset:
    """Builds the dataset from the solved rows. Unless `checked`, it has no warnings."""
    short_histories = check_history(table, parametrization)
    symbols = Model(problem) if problem.has_model else Symbols(problem)
    view = View(symbols, parametrization)
    table = table[table["status"] == "solved"]
    points = table[problem.point].to_numpy(float)
    policy = input_sequences(table, problem)
    trajectory, split = table["trajectory"].to_numpy(), table["split"].to_numpy(str)
    x = view.recorded(points, policy[:, 0], trajectory, table["step"].to_numpy(), rng)
    for row, column in np.argwhere(~np.isfinite(x))[:1]:
        raise UserError(
            f"{view.variables[column]} is not finite in row {table.index[row] + 2} of "
            "policies.csv. Change its definition, or use other variables."
        )
    train = split == "train"
    region = np.array([x[train].min(axis=0), x[train].max(axis=0)])
    for i, name in enumerate(view.variables):
        if problem.has_model and name in problem.ranges:
            low, high = problem.ranges[name]
            region[:, i] = min(low, region[0, i]), max(high, region[1, i])
    interface = view.interface(policy.shape[1], region)
    feasible = None
    if isinstance(symbols, Model) and policy.shape[1] == symbols.horizon:
        feasible = feasible_set(symbols, view.variables)
    dimension = min(x.shape[1], len(problem.point), _MOST_COORDINATES)
    steps = min(policy_steps or 2 * x.shape[1] + 1, policy.shape[1])
    parts = x[train], points[train], policy[train, 0], trajectory[train]
    warnings = short_histories + determinacy.warnings(*parts) if checked else []
    replaces = not (view.history or set(problem.point) <= set(view.variables))
    cost = table["cost"].to_numpy(float)
    return Dataset(
        x=x,
        policy=policy,
        points=points,
        cost=cost,
        replaces_states=replaces,
        split=split,
        interface=interface,
        dimension=dimension,
        policy_steps=steps,
        feasible=feasible,
        warnings=warnings,
    )
