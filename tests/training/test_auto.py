"""`auto` and the verdict through the real workflow, checked by simulations written out here."""

import json
import re

import numpy as np
import pytest
from helpers import SCALAR, snakemake, table, write

import manifold_mpc
from manifold_mpc.export.verification import timing
from manifold_mpc.validation.metrics.verdict import Verdict, with_counterexample

pytestmark = pytest.mark.slow

# The most profit lies on the limit. The MPC fills the tank as fast as it can, and holds it full.
TANK = {
    "states": {"level": {"sample": [0, 1], "bounds": [None, 1]}},
    "references": {"leak": {"sample": [0.1, 0.5]}},
    "inputs": {"feed": {"bounds": [0, 0.6]}},
    "linear": {"A": [[0.8]], "B": [[1]], "F": [[-0.5]]},
    "horizon": 3,
    "cost": {"stage": "-level + 0.01 * feed^2", "terminal": "-level"},
    "sampling": {"trajectories": 40, "steps": 4},
    "closed_loop": {"starts": 4, "steps": 30},
    "stress": {"sample": 40},
}
HIGH = {"strategy": "quantile", "quantile": 0.95}
CONFIG = {
    "run": {"controllers": ["auto", "flood"], "embeddings": [], "observers": [], "studies": []},
    "regressors": {
        "high": {"kind": "estimator", "estimator": "sklearn.dummy.DummyRegressor", "options": HIGH}
    },
    "controllers": {
        "flood": {"kind": "direct", "regressor": "high"},
        "auto": {"steps": 200, "rounds": 3, "shrink": 0},
    },
    "systems": {"tank": TANK},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("auto")
    write(folder / "mine.yaml", CONFIG)
    (folder / "printed").write_text(snakemake(folder))
    return folder


def test_its_c_code_passes_a_simulation_of_our_own(folder):
    source = folder / "results/tank/alpha/controllers/auto/controller.c"
    x = np.random.default_rng(1).uniform([0, 0.1], [1, 0.5], (200, 2))
    best, lost = x[:, 0].copy(), 0
    for _ in range(25):
        calls = timing.run(source, "tank", x, ["-O0"]) if _ < 4 else None
        feed = (
            calls.inputs[:, 0] if calls else manifold_mpc.load(source.with_suffix(".npz"))(x)[:, 0]
        )
        x[:, 0] = 0.8 * x[:, 0] + feed - 0.5 * x[:, 1]
        best = np.minimum(0.8 * best + 0.6 - 0.5 * x[:, 1], 1)
        lost += best - x[:, 0]
        assert x[:, 0].max() <= 1 + 1e-6
    assert lost.max() < 0.02
    assert x[:, 0] == pytest.approx(1, abs=2e-4)


def test_the_verdict_is_in_the_table_the_files_the_report_and_the_console(folder):
    verdicts = table(folder, "verdicts").set_index("controller")
    assert verdicts["verdict"].to_dict() == {"auto": "pass", "flood": "fail"}
    assert verdicts["rank"].to_dict() == {"auto": 1, "flood": 2}
    assert verdicts["starts"].tolist() == [2000, 2000]
    assert verdicts.loc["flood", "cost_ratio"] >= 1
    for name, row in verdicts.iterrows():
        path = folder / f"results/tank/alpha/controllers/{name}/controller.npz"
        controller, header = manifold_mpc.load(path), path.with_suffix(".h").read_text()
        assert (controller.verdict, controller.reason) == (row["verdict"], row["reason"])
        assert header.startswith(f"/* Verdict: {row['verdict']}.")
        assert f"#define TANK_PASSED {int(name == 'auto')}\n" in header
    page = (folder / "results/report.html").read_text()
    assert re.sub("<.*?>", "", page.partition("</h1>")[2]).split()[:2] == ["tank:", "pass."]
    assert 'alt="failure-alpha-flood"' in page
    assert "The rounds of auto (alpha)" in page
    assert "tank: pass, auto (alpha)" in (folder / "printed").read_text()


def test_the_initial_state_that_a_fail_names_shows_it(folder):
    row = table(folder, "verdicts").set_index("controller").loc["flood"]
    _, leak = (float(part.split(" = ")[1]) for part in row["start"].split(", "))
    assert row["overstep"] == pytest.approx((0.6 - 0.5 * leak) / 0.2 - 1, rel=0.02)


def test_the_later_inputs_are_still_predicted(folder):
    errors = table(folder, "policy_mse").query("controller == 'auto' and split == 'unseen'")
    assert (errors["mse"] < 0.02 * errors["variance"]).all()


def test_a_goal_out_of_reach_says_what_to_try_and_cores_change_nothing(tmp_path):
    plant = SCALAR | {
        "next": {"x": "x + sin(u)"},
        "inputs": {"u": {"bounds": [-1, 1]}},
        "parameters": {"hidden": {"sample": [0, 1]}},
        "cost": {"stage": "x^2 + u^2", "terminal": "(1 + 3 * hidden) * x^2"},
        "parametrizations": {"blind": ["size"]},
        "define": {"size": "x^2"},
        "sampling": {"trajectories": 20, "steps": 3},
        "closed_loop": {"starts": 2, "steps": 12},
        "stress": {"starts": 30, "sample": 6},
        "solver": {"compile": False},
    }
    auto = {"steps": 10, "rounds": 2, "policies": 30, "embedding": None}
    run = CONFIG["run"] | {"controllers": ["auto"]}
    write(
        tmp_path / "mine.yaml",
        {"run": run, "controllers": {"auto": auto}, "systems": {"plant": plant}},
    )
    snakemake(tmp_path)
    page = (tmp_path / "results/report.html").read_text()
    assert "No controller passes" in page
    assert "<code>auto</code> gave up after 2 round(s)" in page
    source = tmp_path / "results/plant/blind/controllers/auto/controller.c"
    first = source.read_text()
    (fit,) = json.loads(source.with_name("scores.json").read_text())["maps"].values()
    assert "(the goal: 1.05)" in fit["refutation"]["reason"]
    lucky = with_counterexample(Verdict(verdict="pass", reason=""), Verdict(**fit["refutation"]))
    assert lucky.verdict == "fail"
    assert lucky.start in lucky.reason
    assert lucky.worst_cost_ratio > 1.05
    (
        tmp_path / "results/plant/blind/auto/auto/1-falsification-000.npz"
    ).unlink()  # as if it was killed
    output = snakemake(tmp_path, source.relative_to(tmp_path), "--forcerun", "auto_choose", cores=1)
    assert output.count("rule auto_train:") == 3  # with the two that would shrink
    assert source.read_text() == first


def test_it_distils_and_a_cap_fails_what_is_too_large(tmp_path):
    plant = SCALAR | {
        "sampling": {"trajectories": 60, "steps": 3},
        "closed_loop": {"starts": 2, "steps": 20},
        "stress": {"sample": 40},
        "goal": {"weights": 60},
    }
    run = CONFIG["run"] | {"controllers": ["auto", "direct_tuned"]}
    controllers = {"auto": {"steps": 150, "rounds": 2}, "direct_tuned": {"steps": 1000}}
    config = {"run": run, "controllers": controllers, "systems": {"plant": plant}}
    snakemake(write(tmp_path / "mine.yaml", config).parent)
    verdicts = table(tmp_path, "verdicts").set_index("controller")
    assert verdicts["verdict"].to_dict() == {"auto": "pass", "direct_tuned": "fail"}
    assert "weights (the goal: 60)" in verdicts.loc["direct_tuned", "reason"]
    assert table(tmp_path, "controllers").set_index("controller").loc["auto", "weights"] <= 60
    controller = manifold_mpc.load(tmp_path / "results/plant/alpha/controllers/auto/controller.npz")
    assert controller([[-0.8], [0.5]])[:, 0] == pytest.approx([0.4, -0.25], abs=0.04)
    assert set(table(tmp_path, "latency")["mpc_solver"]) == {"DAQP"}
    assert 'alt="sizes"' in (tmp_path / "results/report.html").read_text()
