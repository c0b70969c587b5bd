"""What earlier releases wrote, and what they answered. tests/data/release_* is never regenerated.

release_1 has format 1. release_2 has the networks that `auto` wrote for its config.yaml:

cart   format 2: a projected control input, a preview, and the previous input
tank   format 3: an estimator with an unknown load, integral action, a delay and a preview
rotor  format 3: a periodic state and a history
rod    format 4: the out-of-distribution test, an estimator, and a projection of two inputs

Its observer.npz and policies.csv are the tank's. The `calls` in answers.json are closed-loop runs
that begin under manual control, miss one reading, and change their set point if they have one.
"""

import ctypes
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, call

import manifold_mpc
from manifold_mpc import online
from manifold_mpc.config.logs import Logs
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.export.saved import export
from manifold_mpc.pipeline.validation import validate
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.report.columns import COLUMNS
from manifold_mpc.seeds import generator

OLD = DATA / "release_1"
ANSWERS = json.loads((OLD / "answers.json").read_text())
SECOND = DATA / "release_2"
RECORDED = json.loads((SECOND / "answers.json").read_text())
FORMATS = {"cart": 2, "tank": 3, "rotor": 3, "rod": 4}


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


@pytest.mark.parametrize(
    ("folder", "name", "controller"), [(OLD, "cart", "tuned.npz"), (SECOND, "tank", "tank.npz")]
)
def test_the_old_config_and_its_policies_open_whole(folder, name, controller):
    system = validate(from_files([folder / "config.yaml"])).systems[name]
    stored = pd.read_csv(folder / "policies.csv")
    logs = Logs(data=str(folder / "policies.csv"))
    found = import_policies(logs, system, 0.25, generator(0)).table
    pd.testing.assert_frame_equal(found, stored.drop(columns="iterations"), check_exact=True)
    row = stored.query("status == 'solved'").iloc[0]
    with online.load_mpc(folder / "config.yaml", name) as mpc:
        saved = manifold_mpc.load(folder / controller)
        solve = online.WarmStart(saved, mpc)
        assert solve(row[saved.variables].to_numpy(float)).cost == pytest.approx(
            row["cost"], abs=1e-6
        )


def test_every_table_keeps_its_columns_in_their_places():
    for name, header in ANSWERS["headers"].items():
        assert COLUMNS[name][: header.count(",") + 1] == header.split(",")


@pytest.mark.parametrize("name", FORMATS)
def test_later_formats_answer_as_they_did_in_python(name):
    with np.load(SECOND / f"{name}.npz") as arrays:
        assert json.loads(arrays["meta"].item())["format_version"] == FORMATS[name]
    controller, recorded = manifold_mpc.load(SECOND / f"{name}.npz"), RECORDED["controllers"][name]
    for key in ("variables", "inputs", "dt", "verdict"):
        assert getattr(controller, key) == recorded[key]
    x = recorded["x"]
    assert controller(x) == pytest.approx(np.array(recorded["move"]), abs=1e-7)
    assert controller.policy(x) == pytest.approx(np.array(recorded["policy"]), abs=1e-7)
    assert controller.in_region(x).tolist() == recorded["in_region"]
    assert controller.has_move(x).tolist() == recorded["has_move"]
    assert controller.can_project == ("projected" in recorded)
    if controller.can_project:
        projected, feasible = controller.project(x)
        assert projected == pytest.approx(np.array(recorded["projected"]), abs=1e-7)
        assert feasible.tolist() == recorded["feasible"]

    loop = controller.start()
    for step, sample in enumerate(recorded["calls"]):
        y = np.array(sample["y"], float)
        if sample["manual"]:
            loop.follow(y, sample["r"], sample["u"])
        else:
            assert loop(y, sample["r"]) == pytest.approx(sample["u"], abs=1e-7), step
        assert loop.status == sample["status"], step
    assert loop.estimate == pytest.approx(recorded["estimate"], abs=1e-7)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.slow
def test_later_formats_answer_as_they_did_in_c(tmp_path, name):
    export(SECOND / f"{name}.npz", "c", "plant", tmp_path)
    strict = "-std=c99 -O1 -Wall -Wextra -Wdouble-promotion -Werror".split()
    call("cc", *strict, "-shared", "-fPIC", "plant.c", "-o", "plant.so", "-lm", cwd=tmp_path)
    library, recorded = ctypes.CDLL(str(tmp_path / "plant.so")), RECORDED["controllers"][name]
    assert library.plant_self_test() == 0
    for i, x in enumerate(np.array(recorded["x"], "f4")):
        u = np.zeros(len(recorded["inputs"]), "f4")
        status = library.plant_control(x.ctypes, u.ctypes)
        assert u == pytest.approx(recorded["move"][i], abs=1e-4)
        assert status == (int(not recorded["in_region"][i]) if recorded["has_move"][i] else 2)

    state = ctypes.create_string_buffer(100_000)  # far more than a plant_state takes
    library.plant_init(state)
    for step, sample in enumerate(recorded["calls"]):
        y, r = np.array(sample["y"], "f4"), np.array(sample["r"], "f4")
        u = np.array(sample["u"], "f4") if sample["manual"] else np.full_like(u, np.nan)
        function = library.plant_follow if sample["manual"] else library.plant_step
        assert function(state, y.ctypes, r.ctypes, u.ctypes) == sample["status"], step
        assert u == pytest.approx(sample["u"], abs=1e-4), step


def test_the_later_observer_answers_as_it_did():
    observer, recorded = manifold_mpc.load(SECOND / "observer.npz"), RECORDED["observer"]
    assert observer(recorded["policy"]) == pytest.approx(np.array(recorded["x"]), abs=1e-7)


def test_a_stored_controller_with_a_delay_and_a_preview_is_simulated_in_its_own_order():
    controller, recorded = manifold_mpc.load(SECOND / "tank.npz"), RECORDED["controllers"]["tank"]
    start = dict(zip(controller.variables, recorded["x"][1], strict=True))
    start["target"] = [start["target"], start.pop("target_ahead1")]
    table = online.simulate(controller, start, steps=1).table
    assert table.query("law == 'controller'")["pump"].tolist() == pytest.approx(recorded["move"][1])
