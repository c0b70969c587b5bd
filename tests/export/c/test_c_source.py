import shutil
import subprocess

import numpy as np
import pytest
from export.deployment import (
    STRICT,
)
from helpers import interface_of

from manifold_mpc import Controller
from manifold_mpc.config import regressors as kinds
from manifold_mpc.config.controllers import Joint
from manifold_mpc.errors import UserError
from manifold_mpc.export.c.layers import blocks_of
from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.export.verification import timing
from manifold_mpc.regressors import joint
from manifold_mpc.regressors.fitting import fit
from manifold_mpc.runtime.layers import Affine, Monomials

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
X = np.random.default_rng(0).uniform(-1, 1, (300, 3)).astype("f4").astype(float)
X[:, 0] = (0.02 * np.exp(3.9 * X[:, 0])).astype("f4")  # spans decades, so it is squashed
POLICY = np.stack([3 * np.sin(X[:, :2] + k * X[:, 2:]) for k in range(3)], axis=1)


def compiled(folder, layers, interface, x, samples=X):
    exported = generate_c("plant", Controller(layers, interface, {}), samples)
    (folder / "controller.c").write_text(exported.source)
    (folder / "controller.h").write_text(exported.header)
    return timing.run(folder / "controller.c", "plant", x, STRICT), exported


@pytest.mark.parametrize(
    "settings",
    [
        kinds.Polynomial(),
        kinds.Network(steps=100),
        kinds.GaussianProcess(tuning_points=60),
        kinds.Harmonics(),
        kinds.Pyramids(),
        Joint(steps=100),
    ],
    ids=lambda settings: settings.kind,
)
@pytest.mark.slow
def test_c_agrees_with_python(tmp_path, settings):
    if settings.kind == "joint":
        layers = joint.fit(X, POLICY, 0 * POLICY, None, 3, settings, 0).layers
    else:
        layers = fit(settings, X, POLICY.reshape(300, -1), 0, conditioned=True).layers
    interface = interface_of(3, n_u=2)
    x = np.vstack([X, [[1.5, 0, 0], [3e38, -3e38, 3e38], [0, np.nan, 0], [-np.inf, 0, 0]]])
    calls, exported = compiled(tmp_path, layers, interface, x)
    assert calls.inputs[:301] == pytest.approx(Controller(layers, interface, {})(x[:301]), abs=1e-3)
    assert calls.codes.tolist() == [0] * 300 + [1, 1, -1, -1]
    assert np.abs(calls.inputs).max() <= 2
    assert not calls.inputs[-2:].any()  # untouched
    assert exported.header.index("x[0]  x0") < exported.header.index("x[2]  x2")

    subprocess.run(["cc", *STRICT, "-c", "controller.c"], cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", "controller.o"], cwd=tmp_path, text=True).splitlines()
    kind_of = {line.split()[-1].lstrip("_"): line.split()[-2] for line in symbols}
    assert not set(kind_of.values()) & set("bBdD")  # no writable data, so it is reentrant
    outside = {name for name, kind in kind_of.items() if kind == "U"} - {"stack_chk_fail"}
    assert outside <= {"asinh", "asinhf", "exp", "sqrt", "memset", "memcpy", "memmove"}


def test_input_constraints_hold_in_float(tmp_path):
    interface = interface_of(2, horizon=1, limit=0.1, step=0.05, previous=True)
    x = np.array([[1, 0.09], [-1, -0.09], [1, -0.1], [0.01, 0]])
    calls, _ = compiled(tmp_path, [Affine(np.array([[1.0], [0]]), np.zeros(1))], interface, x, x)
    assert calls.inputs[:, 0] == pytest.approx([0.1, -0.1, -0.05, 0.01], abs=1e-7)
    assert np.abs(calls.inputs.astype(float)).max() <= 0.1  # the nearest float to 0.1 is above it


def test_double_is_used_where_float_would_cancel(tmp_path):
    layers = [Affine(np.array([[1e6], [-1e6]]), np.array([0.123]))]
    x = np.column_stack([X[:, 1], X[:, 1] + 1e-6 * X[:, 2]]).astype("f4").astype(float)
    calls, exported = compiled(tmp_path, layers, interface_of(2, horizon=1), x, x)
    assert exported.precision == "double"
    assert calls.inputs == pytest.approx(layers[0](x), abs=1e-6)


def test_precision_is_checked_between_the_samples_too(tmp_path):
    """The map is exactly x0. Float loses nothing at the samples, where x1 is zero."""
    there = Affine(np.array([[1.0, 0, 0], [1e6, 1e6, 0]]), np.zeros(3))
    layers = [there, Monomials(np.array([[1], [2]])), Affine(np.array([[1.0], [-1]]), np.zeros(1))]
    samples = X[:, 1:] * [1, 0]
    calls, _ = compiled(tmp_path, layers, interface_of(2, horizon=1), X[:, 1:], samples)
    assert calls.inputs[:, 0] == pytest.approx(X[:, 1], abs=1e-6)


def test_a_reason_stays_a_comment(tmp_path):
    reason = "*/ #error /* \\\n ??/\n*\\\n/ #error °"
    settings = {"verdict": {"verdict": "fail", "reason": reason}}
    controller = Controller([Affine(np.eye(3, 1), np.zeros(1))], interface_of(3, 1), settings)
    write_c(generate_c("plant", controller, X), tmp_path / "controller")
    assert timing.run(tmp_path / "controller.c", "plant", X, STRICT).inputs == pytest.approx(
        X[:, :1]
    )


def test_the_c_code_is_checked_although_cc_names_a_cross_compiler(tmp_path, monkeypatch):
    cross = tmp_path / "cross-cc"
    cross.write_text("#!/bin/sh\necho for another chip > program\n")
    cross.chmod(0o755)
    monkeypatch.setenv("CC", str(cross))
    calls, _ = compiled(tmp_path, [Affine(np.eye(3, 1), np.zeros(1))], interface_of(3, 1), X)
    assert calls.inputs == pytest.approx(X[:, :1])


def test_a_layer_without_c_is_refused_by_name():
    class Mirror:
        def __call__(self, x):
            return -x

    with pytest.raises(UserError, match="layer Mirror cannot be exported"):
        blocks_of([Mirror()], n_in=2, precision="float")
