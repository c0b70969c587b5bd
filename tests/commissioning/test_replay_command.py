"""Replays of logs that the Python loop wrote, on plants that are written out here."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import manifold_mpc
from manifold_mpc.cli import main

DATA = ROOT / "tests/data"
pytestmark = pytest.mark.slow  # each controller's C is compiled once


def rod(x, u, past, weak):
    a = np.array([[0.7, 0.2, 0], [0.2, 0.5, 0.2], [0, 0.2, 0.7]])
    return a @ x + weak * np.array([0.4 * u[0], 0, 0.3 * u[1]])


def tank(x, u, past, weak):
    return np.array([x[0] + 0.5 * (x[1] - 0.5 * np.tanh(x[0])), 0.3 * x[1] + 0.7 * past[0]])


def cart(x, u, past, weak):
    return np.array([x[0] + 0.25 * x[1] + 0.03125 * u[0], x[1] + 0.25 * u[0]])


def rotor(x, u, past, weak):
    return np.array([x[0] + 0.3 * x[1], 0.8 * x[1] + 0.3 * (u[0] - np.sin(x[0]))])


# The step, the initial state, the measured states, their noise, and two set points.
PLANTS = {
    "rod": (rod, [0.4, 0.4, 0.4], [0, 2], 0.002, [0.4, 0.5]),
    "tank": (tank, [1.0, 0.4], [0], 0.005, [0.9, 1.1]),
    "cart": (cart, [0.2, 0.0], [0, 1], 0.002, [-0.2, 0.1]),
    "rotor": (rotor, [1.0, 0.0], [0], 0.01, [0, 0]),
}


@cache
def controller(name):
    return manifold_mpc.load(DATA / f"release_2/{name}.npz")


@cache
def machine_log(name, manual=(), restarts=False, lost=(), weak_from=None, count=240):
    step, x, measured, noise, set_points = PLANTS[name]
    loop, rng, x = controller(name).start(), np.random.default_rng(0), np.array(x)
    rows, inputs = [], [np.zeros(len(controller(name).inputs))] * 2
    for k in range(count):
        y = x[measured] + noise * rng.normal(size=len(measured))
        y[0] = np.nan if k in lost else y[0]
        r = [set_points[(k + ahead) // 150 % 2] for ahead in range(len(loop.references))]
        if k in manual:
            loop.follow(y, r, u := inputs[-1] + 0.01)
            loop = controller(name).start() if restarts else loop
        else:
            u = loop(y, r)
        x = step(x, u, inputs[-2], 0.2 if weak_from is not None and k >= weak_from else 1)
        inputs.append(u)
        rows.append([k * (controller(name).dt or 1), *y, *r, *u, int(k in manual)])
    names = [*loop.measurements, *loop.references, *controller(name).inputs]
    return pd.DataFrame(rows, columns=["time", *names, "manual"])


@pytest.fixture
def replay(tmp_path):
    def replay(name, table, digits=None, **options):
        table.to_csv(tmp_path / "log.csv", index=False, float_format=digits)
        return manifold_mpc.replay(controller(name), tmp_path / "log.csv", **options)

    return replay


def tampered(name, table, sample):
    table = table.copy()
    table.loc[sample, controller(name).inputs[0]] += 0.1
    return table


IMPERFECTIONS = {
    "none": lambda table: table,
    "rounded": lambda table: table.round(3),
    "mid-run": lambda table: table[40:],
    "mid-run and rounded": lambda table: table[40:].round(3),
    "gaps": lambda table: table.drop([30, 31, 32, 90]),
    "pause": lambda table: table.drop(range(50, 80)),
}


@pytest.mark.parametrize("imperfect", IMPERFECTIONS.values(), ids=IMPERFECTIONS)
@pytest.mark.parametrize("name", PLANTS)
def test_an_imperfect_log_agrees_and_one_wrong_input_is_found(replay, name, imperfect):
    table = machine_log(name)
    assert replay(name, imperfect(table)).inputs.answer == "yes"
    found = replay(name, imperfect(tampered(name, table, 200))).inputs
    assert (found.answer, found.variable) == ("no", controller(name).inputs[0])
    assert found.time == pytest.approx(table["time"][200])


@pytest.mark.parametrize("restarts", [False, True])
def test_manual_control_is_followed_if_the_log_marks_it(replay, restarts):
    table = machine_log("rod", manual=range(60, 70), restarts=restarts)
    assert replay("rod", table).inputs.answer == "yes"
    modes = table.assign(auto=np.where(table["manual"], "off", "on")).drop(columns="manual")
    assert replay("rod", modes).inputs.answer == "yes"
    assert replay("rod", table.drop(columns="manual")).inputs.row == 62


@pytest.mark.parametrize("name", ["rod", "cart"])
def test_missing_readings_are_replayed_as_missing(replay, name):
    result = replay(name, machine_log(name, lost=(20, 21, 100)))
    assert "all 240 compared" in result.inputs.reason
    assert "3 of" in result.notes[0]


def test_previews_and_constant_references_need_no_column(replay):
    table = machine_log("cart").drop(columns=["target_ahead1", "target_ahead2"])
    assert "all 238 compared" in replay("cart", table).inputs.reason
    constant = table[:100].drop(columns="target")
    assert replay("cart", constant, constants={"target": -0.2}).inputs.answer == "yes"
    assert replay("cart", constant, constants={"target": 0.2}).inputs.answer == "no"


def test_a_late_column_of_inputs_is_recognized(replay):
    table = machine_log("cart")
    assert (
        "one sample late"
        in replay("cart", table.assign(force=table["force"].shift())).inputs.reason
    )


def test_a_log_too_short_to_tell_does_not_hold(replay):
    result = replay("tank", machine_log("tank")[100:104])
    assert (result.inputs.answer, result.holds) == ("unknown", False)


def test_the_variable_that_left_is_named_with_its_time(replay):
    table = machine_log("cart").copy()
    table.loc[70:72, "position"] = 5.0
    found = replay("cart", table).region
    assert (found.answer, found.variable, found.time, found.row) == ("no", "position", 70, 72)


def test_weakened_heaters_show_in_the_residuals(replay):
    assert replay("rod", machine_log("rod")).model.answer == "yes"
    result = replay("rod", machine_log("rod", weak_from=100))
    assert (result.inputs.answer, result.model.answer) == ("yes", "no")
    assert 10 <= result.model.time <= 13


def test_without_a_compiler_the_answers_are_the_same(replay, monkeypatch):
    table = tampered("rod", machine_log("rod"), 120)[40:130]
    in_c = replay("rod", table)
    monkeypatch.setenv("CC", "no-such-compiler")
    manifold_mpc.compiler.library_for_this_processor.cache_clear()
    in_python = replay("rod", table)
    assert "in Python" in in_python.notes[-1]
    assert in_python.inputs.row == in_c.inputs.row == 82
    assert (in_python.region, in_python.model) == (in_c.region, in_c.model)


def test_the_command_on_a_file_of_the_first_format(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    first = manifold_mpc.load(file := DATA / "format_1.npz")
    x = np.random.default_rng(0).uniform(*first.parts.interface.region, (20, 2))
    table = pd.DataFrame(np.hstack([x, first(x)]), columns=["<a>", "x1", *first.inputs])
    table.to_csv("log.csv", index=False)
    command = ["replay", str(file), "log.csv", "--columns", "x0=<a>"]
    assert main(command) == 0
    assert "Does the model still fit? NOT TESTED" in capsys.readouterr().out
    assert (tmp_path / "replay.html").read_text().count("<img") == 2
    table[::-1].assign(x1=x[:, 1]).to_csv("log.csv", index=False)
    assert main(command) == 3
    assert main(command[:3]) == 1
    assert main([*command, "--report", "log.csv"]) == 1


def test_a_log_at_another_rate_is_refused(replay):
    with pytest.raises(ValueError, match=r"every 0\.2, but the controller's sample time is 0\.1"):
        replay("rod", machine_log("rod")[::2])
