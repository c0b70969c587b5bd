"""A controller with a discrete input returns only its values, in Python and in C."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from export.deployment import STRICT
from helpers import interface_of, mpc_of

from manifold_mpc import Controller, load
from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.export.verification import timing
from manifold_mpc.features.view import View
from manifold_mpc.files import read_arrays
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.synthesis.input_set import build_input_set

VALUES = [0.1, 0.2, 0.3, 0.4, 0.45]
INTERFACE = replace(
    interface_of(2, step=0.1, previous=True),
    low=np.array([0.1]),
    high=np.array([0.45]),
    values=[VALUES],
)
WANTS_X0 = [Affine(np.array([[1.0, 1, 1], [0, 0, 0]]), np.zeros(3))]
# What the map asks for, the previous input, and the nearest value within 0.1 of that.
CASES = np.array(
    [
        [0.26, 0.2, 0.3],
        [0.9, 0.2, 0.3],
        [0.9, 0.3, 0.4],
        [-0.9, 0.4, 0.3],
        [-0.9, 0.45, 0.4],
        [0.43, 0.4, 0.45],
        [0.9, 0.27, 0.3],
        [0.2, -1.0, 0.1],
        [0.2, 1.0, 0.45],
    ]
)


def in_c(folder, controller, x):
    write_c(generate_c("plant", controller, x), folder / "controller")
    return timing.run(folder / "controller.c", "plant", x, STRICT)


def test_a_saved_controller_takes_the_nearest_value_within_the_rate_limit(tmp_path):
    storage.save(tmp_path / "controller.npz", "controller", WANTS_X0, INTERFACE, {})
    assert read_arrays(tmp_path / "controller.npz")[0]["format_version"] == 6
    controller = load(tmp_path / "controller.npz")
    for x in (CASES[:, :2], CASES[:, :2].astype("f4")):
        assert controller(x)[:, 0].tolist() == CASES[:, 2].tolist()
    assert controller.policy([0.9, 0.1])[:, 0].tolist() == [0.2, 0.3, 0.4]
    loop = controller.start()
    assert [loop([0.9])[0] for _ in range(5)] == [0.2, 0.3, 0.4, 0.45, 0.45]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_code_does_the_same(tmp_path):
    calls = in_c(tmp_path, Controller(WANTS_X0, INTERFACE, {}), CASES[:, :2])
    assert calls.inputs[:, 0].tolist() == CASES[:, 2].astype("f4").tolist()
    assert "one of 0.1, 0.2, 0.3, 0.4, 0.45\n" in (tmp_path / "controller.h").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_projection_moves_only_the_continuous_input(tmp_path):
    model = mpc_of(
        {
            "states": {"a": {"sample": [0, 1]}, "b": {"sample": [0, 5]}},
            "inputs": {"burner": {"values": [0, 1]}, "heat": {"bounds": [0, 5]}},
            "next": {"a": "a + heat", "b": "b"},
            "horizon": 1,
            "cost": {"stage": "a^2"},
            "constraints": ["2 * burner <= heat <= 4 * burner"],
        }
    ).model
    interface = View(model, ["a", "b"]).interface(1, model.box)
    input_set, _ = build_input_set(model, ["a", "b"])
    controller = Controller([Affine(np.eye(2), np.zeros(2))], interface, {}, move_set=input_set)
    x = np.array([[0.2, 3], [0.8, 1], [0.8, 3], [0.8, 5]])
    expected = np.array([[0, 0], [1, 2], [1, 3], [1, 4]])
    calls = in_c(tmp_path, controller, x)
    for u in (controller(x), calls.inputs):
        assert u[:, 0].tolist() == expected[:, 0].tolist()
        assert u[:, 1] == pytest.approx(expected[:, 1], abs=1e-4)
    assert controller.has_move(x).all()
    assert not calls.codes.any()
