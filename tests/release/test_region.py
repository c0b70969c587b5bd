"""The flag for states far from the training data, on a ring in thirty dimensions."""

import numpy as np
import pytest
from helpers import interface_of

import manifold_mpc
from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.export.verification import timing
from manifold_mpc.files import read_arrays
from manifold_mpc.release.region import fit
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.layers import Affine

RNG = np.random.default_rng(0)
PLANE = np.linalg.qr(RNG.standard_normal((30, 2)))[0].T
LAYERS = [Affine(np.full((30, 3), 0.1), np.zeros(3))]


def ring(*shape, radius=1.0):
    angle = RNG.uniform(0, 2 * np.pi, shape)
    points = radius * np.stack([np.cos(angle), np.sin(angle)], axis=-1) @ PLANE
    return points + 0.002 * RNG.standard_normal(points.shape)


@pytest.fixture(scope="module")
def near():
    return fit(ring(2000), ring(200, 10))


def test_it_flags_what_a_box_lets_through(near):
    data = ring(5000)
    assert near(data).mean() > 0.995
    for far in (ring(500, radius=0.5), RNG.uniform(data.min(0), data.max(0), (500, 30))):
        assert ((far >= data.min(0)) & (far <= data.max(0))).all()
        assert not near(far).any()
    data[:, 7] += 0.1  # one sensor is off
    assert not near(data).any()


def test_the_file_python_and_c_agree(near, tmp_path):
    path, x = tmp_path / "controller.npz", np.vstack([ring(50), ring(50, radius=0.5)])
    storage.save(path, "controller", LAYERS, interface_of(30), {}, nearness=near)
    controller = manifold_mpc.load(path)
    write_c(generate_c("ring", controller, x, "float"), path)
    calls = timing.run(path.with_suffix(".c"), "ring", x, ["-O1", "-Wall", "-Werror"])
    assert read_arrays(path)[0]["format_version"] == 4
    assert controller.in_region(x).tolist() == [True] * 50 + [False] * 50
    assert calls.codes.tolist() == [0] * 50 + [1] * 50
    assert calls.inputs[:, 0] == pytest.approx(x.sum(axis=1) / 10, abs=1e-5)


def test_without_it_a_controller_keeps_the_box_and_the_first_format(tmp_path):
    storage.save(path := tmp_path / "controller.npz", "controller", LAYERS, interface_of(30), {})
    assert read_arrays(path)[0]["format_version"] == 1
    assert manifold_mpc.load(path).in_region(ring(50, radius=0.5)).all()
