"""Checking the compiled C code against Python."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import interface_of

from manifold_mpc import Controller, load
from manifold_mpc.export.c.source import generate_c
from manifold_mpc.export.verification.agreement import verify_c
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.regressors.base import Fit
from manifold_mpc.release.delivery import deliver_controller
from manifold_mpc.runtime.layers import Affine, Monomials

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
X = np.random.default_rng(0).uniform(-1, 1, (300, 3)).astype("f4").astype(float)


def test_float_is_checked_only_at_reachable_points_if_those_are_known(tmp_path):
    """The map is exactly x0. Float loses all of it where x1 is not zero, which no state gives."""
    there = Affine(np.array([[1.0, 0, 0], [1e6, 1e6, 0]]), np.zeros(3))
    layers = [there, Monomials(np.array([[1], [2]])), Affine(np.array([[1.0], [-1]]), np.zeros(1))]
    controller, samples = Controller(layers, interface_of(2, horizon=1), {}), X[:, 1:] * [1, 0]
    for probes, precision in [(samples, "float"), (X[:, 1:], "double")]:
        found = verify_c("plant", controller, samples, probes, np.ones(1), complete=True)
        assert (found.c_precision, found.c_gap < 1e-6) == (precision, True)
    assert "double" not in generate_c("plant", controller, samples, "float").source


@pytest.mark.parametrize(
    ("spoilt", "precision"), [({"float"}, "double"), ({"float", "double"}, None)]
)
def test_c_that_differs_from_python_is_made_again_in_double_or_fails(
    tmp_path, monkeypatch, spoilt, precision
):
    export = generate_c

    def faulty(*arguments, **options):
        made = export(*arguments, **options)
        wrong = made.source.replace("u[j] = input;", "u[j] = input + 0.01f;")
        return replace(made, source=wrong) if made.precision in spoilt else made

    monkeypatch.setattr("manifold_mpc.export.verification.agreement.generate_c", faulty)
    layers, policy = [Affine(np.eye(3, 1), np.zeros(1))], X[:, :1, None]
    Fit(layers, {"policies": 300}).save(tmp_path / "map.npz")
    data = Dataset(
        X, policy, X, X[:, 0], False, np.full(300, "train"), interface_of(3, 1), 3, 1, None, []
    )
    path = tmp_path / "controller.npz"
    scores = deliver_controller(
        [tmp_path / "map.npz"], data, data, {"system": "plant"}, path, None, False
    )
    assert scores.verdict.verdict == load(path).verdict == ("unknown" if precision else "fail")
    assert scores.c_gap == pytest.approx(0 if precision else 0.01 / np.ptp(X[:, 0]), abs=1e-6)
    assert "typedef double plant_real" in path.with_suffix(".c").read_text()
