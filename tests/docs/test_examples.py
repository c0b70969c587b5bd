"""Every example, run small."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import CART, FEW, ROOT, SMALL, call, snakemake, table, write

import manifold_mpc
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.config.reading.overlays import merge
from manifold_mpc.model.model import Model
from manifold_mpc.pipeline.validation import validate

pytestmark = pytest.mark.slow


def run(folder, example, change, *options, examples=ROOT / "examples", **more):
    write(folder / "mine.yaml", merge(SMALL | {"results": "results"}, change))
    return snakemake(folder, *options, files=[examples / f"{example}.yaml", "mine.yaml"], **more)


def test_quadruple_tank(tmp_path):
    tanks = FEW | {"scenarios": {"steps": {"hold": 2}}}
    change = {"run": {"controllers": ["tuned"]}, "systems": {"tanks": tanks}}
    run(tmp_path, "quadruple_tank", change, "results/tables/policy_mse.csv")
    policies = pd.read_csv(tmp_path / "results/tanks/policies.csv")
    controller = manifold_mpc.load(
        tmp_path / "results/tanks/alpha/controllers/tuned/controller.npz"
    )
    assert controller.variables == [
        "h1",
        "h2",
        "h3",
        "h4",
        "r1",
        "r2",
        "q1_previous",
        "q2_previous",
    ]
    x = policies[controller.variables].to_numpy()
    for moves in (controller(x), policies[["q1_0", "q2_0"]].to_numpy()):
        assert np.abs(moves - x[:, -2:]).max() <= 4e-6 * (1 + 1e-6)
    assert set(table(tmp_path, "policy_mse")["input"]) == {"q1", "q2"}


def test_double_integrator_without_a_compiler(tmp_path):
    cart = FEW | {"sampling": {"trajectories": 40, "steps": 3, "unseen": 5}}
    change = {"run": {"controllers": ["gp_poly"], "observers": []}, "systems": {"cart": cart}}
    run(tmp_path, "double_integrator", change, env={"CC": "absent-compiler"})
    page = (tmp_path / "results/report.html").read_text()
    infeasible = (
        pd.read_csv(tmp_path / "results/cart/policies.csv")["status"] == "infeasible"
    ).sum()
    assert f"infeasible at {infeasible} of" in page
    assert 'alt="feasibility"' in page
    assert "C timings are left out" in page
    assert "paper's claims" not in page
    quiet = table(tmp_path, "constraints").query("not state_noise").set_index("method")
    assert (quiet.loc[["projection", "guard_with_solver"], "max_violation"] <= 1e-6).all()


def test_from_data(tmp_path):
    examples = shutil.copytree(ROOT / "examples", tmp_path / "a b's $(examples)")
    data, change = examples / "servo.csv", {"run": {"controllers": ["gp_poly", "auto"]}}
    change["controllers"] = {"auto": {"steps": 25, "embedding": None}}
    data.write_bytes(
        data.read_bytes()
        .replace(b"Voltage_5\r", b"Voltage_5;<script>\r")
        .replace(b"\r\n", b";\r\n")
    )
    run(tmp_path, "from_data", change, examples=examples)
    page = (tmp_path / "results/report.html").read_text()
    assert len(pd.read_csv(tmp_path / "results/servo/policies.csv")) == 800
    assert "There is no model" in page
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert table(tmp_path, "closed_loop").empty
    assert table(tmp_path, "verdicts")["verdict"].tolist() == ["unknown"] * 2
    first = table(tmp_path, "policy_mse").query("split == 'unseen' and step == 0")
    assert (first["mse"] < 0.05 * first["variance"]).all()

    data.write_bytes(data.read_bytes().replace(b"\n0;", b"\n0;x", 1))
    os.utime(data, (0, 0))  # a change counts even if the file looks older
    output = run(tmp_path, "from_data", change, examples=examples, ok=False)
    assert "row 4, column Angle" in output
    assert "Traceback" not in output


def test_sweep(tmp_path):
    axes = {
        "controllers": ["gp_poly", "direct_gp"],
        "training_sizes": [25, 50],
        "dimensions": [2],
        "repeats": 2,
    }
    quick = {"embeddings": [], "systems": ["cart"]}
    run(
        tmp_path,
        "sweep",
        {
            "run": axes | quick,
            "systems": {
                "cart": merge(
                    CART, FEW | {"sampling": {"trajectories": 16, "steps": 6, "unseen": 4}}
                )
            },
        },
    )
    rows = table(tmp_path, "controllers").query("definition == 'gp_poly'")
    assert rows[["policies", "dimension", "repeat"]].to_numpy().tolist() == [
        [25, 2, 0],
        [25, 2, 1],
        [50, 2, 0],
        [50, 2, 1],
    ]
    assert rows["first_move_mse"].nunique() == 4
    page = (tmp_path / "results/report.html").read_text()
    assert 'alt="sweep"' in page
    assert "of 2 comparisons." in page


def test_outlook(tmp_path):
    refined = {"steps": 100, "refine": {"rounds": 1, "policies": 12, "steps": 4}}
    change = {
        "run": {
            "systems": ["cstr"],
            "parametrizations": ["alpha", "temperature"],
            "controllers": ["refined"],
        },
        "systems": {
            "cstr": FEW
            | {
                "scenarios": None,
                "constraints": [{"expression": "T_r^2 <= 1"}],
                "stress": {"starts": 4, "sample": 2},
            }
        },
        "controllers": {"refined": refined},
        "studies": {
            "guarantee": {"starts": 4, "margin": 1e6},
            "sparse_feedback": {"intervals": [1, 3]},
        },
    }
    run(tmp_path, "outlook", change)
    results = tmp_path / "results"
    solved = len(
        pd.read_csv(results / "cstr/policies.csv").query("split == 'train' and status == 'solved'")
    )
    assert table(tmp_path, "controllers")["policies"].between(solved + 1, solved + 12).all()

    costs = table(tmp_path, "warm_start").query("situation == 'steady'")["cost"]
    assert costs.to_numpy() == pytest.approx([costs.iloc[0]] * 3, rel=1e-3)
    every_step = (
        table(tmp_path, "sparse_feedback")
        .query("interval == 1")
        .set_index("strategy")["cost_ratio"]
    )
    ratio = table(tmp_path, "closed_loop").query("parametrization == 'alpha'")["cost_ratio"].item()
    assert every_step.to_dict() == pytest.approx(
        {"explicit_policy": ratio, "implicit_policy": 1, "hold_first_move": ratio}
    )
    assert set(table(tmp_path, "constraints")["method"]) == {
        "implicit_mpc",
        "none",
        "guard",
        "guard_with_solver",
    }
    assert table(tmp_path, "policy_observer")["state_noise"].tolist() == [False, True]
    guarantee = table(tmp_path, "guarantees").iloc[0]
    assert guarantee["successes"] == 4  # nothing is near the limit, and any cost is allowed
    assert guarantee["lower_bound"] == pytest.approx(0.01**0.25)
    assert "With 99% confidence" in (results / "report.html").read_text()

    controller = manifold_mpc.load(results / "cstr/temperature/controllers/refined/controller.npz")
    loop = controller.start()
    first = loop([0.3], [0.5])
    assert first == pytest.approx(controller([0.3, 0.3, 0.3, 0, 0, 0, 0.5]))
    assert loop([0.31], [0.5]) == pytest.approx(controller([0.31, 0.3, 0.3, first[0], 0, 1, 0.5]))


def test_as_a_module(tmp_path):
    shutil.copy(ROOT / "examples/module/Snakefile", tmp_path)
    (tmp_path / "plant.yaml").write_text(
        (ROOT / "src/manifold_mpc/starter.yaml")
        .read_text()
        .replace("trajectories: 120", "trajectories: 4")
        + "    stress: {starts: 12, sample: 4}\n    solver: {compile: false}\n"
        + "controllers: {auto: {steps: 5, rounds: 1, policies: 30, shrink: 0}}\n"
    )
    call("snakemake", "--cores", 2, cwd=tmp_path)
    assert "int pendulum_control(" in (tmp_path / "firmware/controller.h").read_text()


def test_the_reactor_with_sensors_is_sound():
    system = validate(from_files([ROOT / "examples/reactor_sensors.yaml"])).systems["cstr"]
    true, nominal = Model(system.true_plant()), Model(system)
    faster = true.dynamics([0.5, 0.3], 0, [0.5, 1, 1.1]).full()
    assert faster == pytest.approx(nominal.dynamics([0.5, 0.3], 0, [0.5, 1.1]).full())
