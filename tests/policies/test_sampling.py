"""Sampling the policies, and the checks of the finished table."""

import numpy as np
import pandas as pd
import pytest
from helpers import CART, mpc_of, system_of

from manifold_mpc.config.logs import Logs
from manifold_mpc.errors import UserError
from manifold_mpc.features.parametrize import parametrize
from manifold_mpc.model.integrators.schemes import Scheme
from manifold_mpc.model.model import Model
from manifold_mpc.policies import table
from manifold_mpc.policies.discretization import check_discretization
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.policies.sampling import Shard, solve_shard
from manifold_mpc.policies.spreadsheet import write_csv
from manifold_mpc.seeds import generator


def sampled(folder, mpc, ranges):
    paths = [folder / f"{index}.npz" for index in range(len(ranges))]
    for path, (group, first, stop) in zip(paths, ranges, strict=True):
        solve_shard(mpc, Shard(0, group, first, stop, 4), path)
    return table.from_shards(paths, mpc.model.problem, 0.25, generator(0))


def test_sampling_does_not_depend_on_shards_and_round_trips(tmp_path):
    with mpc_of(CART) as mpc:
        whole = sampled(tmp_path, mpc, [("main", 0, 30), ("unseen", 0, 5)])
        parts = sampled(tmp_path, mpc, [("main", 0, 7), ("main", 7, 30), ("unseen", 0, 5)])
    pd.testing.assert_frame_equal(whole, parts)
    write_csv(tmp_path / "policies.csv", whole)
    pd.testing.assert_frame_equal(table.read(tmp_path / "policies.csv"), whole, check_exact=True)
    logs = Logs(data=str(tmp_path / "policies.csv"))
    again = import_policies(logs, mpc.model.problem, 0.5, generator(1)).table
    pd.testing.assert_frame_equal(again, whole.drop(columns="iterations"), check_exact=True)

    infeasible = table.census(whole, max_failures=0)["statuses"]["infeasible"]
    data = parametrize(whole, mpc.model.problem, ["position", "speed"], None, generator(0))
    assert infeasible > 0
    assert len(data.x) == len(whole) - infeasible


def test_too_many_failures_stop_the_run():
    rows = pd.DataFrame({"status": ["solved"] * 20 + ["restoration failed"] * 5, "split": "train"})
    with pytest.raises(UserError, match=r"5 of 25 solves failed.*restoration failed"):
        table.census(rows, 0.1)


def test_the_discretization_is_checked_on_the_sampled_states():
    model = Model(system_of({}, "cstr"))
    ignited = pd.DataFrame({"C_A": [0.1], "T_r": 1.5, "r": 0.5, "T_c_0": -2.0, "status": "solved"})
    assert check_discretization(ignited, model, Scheme("rk4", 16))["warnings"] == []
    with pytest.raises(UserError, match="substeps"):
        check_discretization(ignited, model, Scheme("rk4", 1))


def test_initial_states_leave_no_gaps():
    """The first 16 points of a Sobol' sequence fall one into each cell of a 4 by 4 grid."""
    model, shard = Model(system_of(CART)), Shard(3, "main", 0, 16, 1)
    starts = shard.initial_states(model)
    cells = np.floor(4 * (starts - [-5, -2]) / [10, 4])
    assert sorted(cells.tolist()) == [[i, j] for i in range(4) for j in range(4)]
