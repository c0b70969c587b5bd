"""What the first release wrote, and what it answered. tests/data/release_1 is never regenerated."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA

import manifold_mpc
from manifold_mpc import online
from manifold_mpc.config.loading import from_files
from manifold_mpc.config.logs import Logs
from manifold_mpc.pipeline.validation import validate
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.report.columns import COLUMNS
from manifold_mpc.seeds import generator

OLD = DATA / "release_1"
ANSWERS = json.loads((OLD / "answers.json").read_text())


@pytest.mark.parametrize("name", ANSWERS["controllers"])
def test_a_controller_of_each_kind_answers_as_it_did(name):
    controller, x = manifold_mpc.load(OLD / f"{name}.npz"), ANSWERS["x"]
    projected, feasible = controller.project(x)
    found = {
        "move": controller(x),
        "policy": controller.policy(x),
        "in_region": controller.in_region(x),
        "projected": projected,
        "feasible": feasible,
    }
    for key, expected in ANSWERS["controllers"][name].items():
        assert 1.0 * found[key] == pytest.approx(1.0 * np.array(expected), abs=1e-7), key
    assert controller.variables == ["position", "speed", "target", "force_previous"]
    assert (controller.inputs, controller.horizon) == (["force"], 4)
    assert controller.settings["name"] == name


def test_a_history_and_an_observer_answer_as_they_did():
    loop = manifold_mpc.load(OLD / "history.npz").start()
    moves = np.array([loop([y], [0.1, 0.0]) for y in (0.3, 0.25, 0.1)])
    assert moves == pytest.approx(np.array(ANSWERS["history"]), abs=1e-7)
    estimate = manifold_mpc.load(OLD / "observer.npz")([[0.1], [0.2], [0.0], [-0.1]])
    assert estimate == pytest.approx(ANSWERS["observer"], abs=1e-7)


def test_the_old_config_and_its_policies_open_whole():
    system = validate(from_files([OLD / "config.yaml"])).systems["cart"]
    stored = pd.read_csv(OLD / "policies.csv")
    found = import_policies(Logs(data=str(OLD / "policies.csv")), system, 0.25, generator(0)).table
    pd.testing.assert_frame_equal(found, stored.drop(columns="iterations"), check_exact=True)
    row = stored.query("status == 'solved'").iloc[0]
    with online.load_mpc(OLD / "config.yaml", "cart") as mpc:
        solve = online.WarmStart(manifold_mpc.load(OLD / "tuned.npz"), mpc)
        assert solve(row[system.point].to_numpy(float)).cost == pytest.approx(row["cost"], abs=1e-6)


def test_every_table_keeps_its_columns_in_their_places():
    for name, header in ANSWERS["headers"].items():
        assert COLUMNS[name][: header.count(",") + 1] == header.split(",")
