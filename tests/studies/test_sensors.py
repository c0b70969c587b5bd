"""Choosing sensors, on a plant where it is known which ones matter."""

import json

import numpy as np
import pytest
from helpers import FEW, snakemake, table, write

import manifold_mpc
from manifold_mpc.studies import placement

# The law depends on x1 and x4 alone. The others vary more, and `both` is a single, dear sensor.
SIX = {
    "states": {"x[i=0..5]": {"sample": [-3, 3]}},
    "inputs": {"u": {"bounds": [-9, 9]}, "v": {"bounds": [-9, 9]}},
    "define": {"both": "x1 + x4", "copy": "2 * x4"},
    "next": {"x[i]": "x[i] / 2", "x[1]": "x1 + u", "x[4]": "x4 + v"},
    "horizon": 2,
    "cost": {"stage": "x1^2 + x4^2 + u^2 + v^2"},
    "starts": {
        "variables": {"a[k=0..5]": [-1, 1]},
        "states": {"x[i]": "3 * a[i]", "x[1]": "a1", "x[4]": "a4"},
    },
    **FEW,
    "sampling": {"trajectories": 300, "steps": 1, "unseen": 60},
    "closed_loop": {"starts": 3, "steps": 14, "noise": 0.0005},
    "parametrizations": {
        "few": {"candidates": ["x", "copy"], "price": {"x4": 3}, "most": 3, "tolerance": 0.05}
    },
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("sensors"), ("embeddings", "observers", "studies")
    run = {"controllers": ["direct_poly"]} | {name: [] for name in names}
    write(folder / "mine.yaml", {"run": run, "systems": {"six": SIX}})
    snakemake(folder)
    return folder


@pytest.mark.slow
def test_the_cheapest_set_that_the_law_needs_is_chosen(folder):
    sensors = table(folder, "sensors")
    assert {"system", "sensors", "count", "error", "method"} <= set(sensors)
    assert sensors.query("chosen")["sensors"].tolist() == ["x1 copy"]
    errors = sensors.groupby(["method", "count"])["error"].min()
    assert errors["manifold", 1] == pytest.approx(0.5, abs=0.2)
    assert errors["manifold", 2] < 0.05
    assert min(errors["pca_qr", 2], errors["even", 2]) > 0.3
    assert 'alt="sensors-few"' in (folder / "results/report.html").read_text()


@pytest.mark.slow
def test_the_set_is_trained_validated_and_exported(folder):
    path = folder / "results/six/few/controllers/direct_poly/controller.npz"
    controller = manifold_mpc.load(path)
    assert controller.variables == ["x1", "copy"]
    assert controller([0.4, -0.6]) == pytest.approx([-0.2, 0.15], abs=1e-3)
    assert "Only initial states from profiles in 6 random variable(s)" in controller.reason
    assert "is_far" in path.with_suffix(".c").read_text()
    assert table(folder, "verdicts")["false_alarms"].item() < 0.1
    assert json.loads(path.with_name("scores.json").read_text())["c_gap"] < 1e-4


def test_the_search_replaces_a_greedy_first_choice():
    def error(sensors):
        return 0.0 if {5, 6} <= set(sensors) else 1 - 0.1 * sum(1 / (1 + i) for i in sensors)

    errors = placement.search(lambda s: error(s) - 0.2 * (len(s) > 1 and 5 in s), np.ones(8), 2, -1)
    assert min(errors, key=errors.get) == (5, 6)


def test_pivoted_qr_and_even_spacing():
    readings = np.random.default_rng(0).standard_normal((500, 5)) * [1, 9, 1, 5, 1]
    assert placement.pivoted(readings, 2) == (1, 3)
    assert placement.even(40, 4) == (5, 15, 25, 35)
