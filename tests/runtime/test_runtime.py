import sys

import numpy as np
import pytest
from helpers import DATA, call, interface_of
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linprog, nnls

import manifold_mpc
from manifold_mpc.files import read_arrays, write_arrays
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.active_set import least_distance
from manifold_mpc.runtime.layers import Affine

GAIN = Affine(np.array([[1.0, -3.0, 3.0], [0.0, 0.0, 0.0]]), np.zeros(3))


def saved(folder, **limits):
    storage.save(
        folder / "controller.npz", "controller", [GAIN], interface_of(2, **limits), {"seed": 1}
    )
    return folder / "controller.npz"


def test_shapes_and_limits(tmp_path):
    controller = manifold_mpc.load(str(saved(tmp_path, step=1.5)))
    assert controller([1, 0]).tolist() == [1]
    assert controller([[1, 0], [-9, 0]]).tolist() == [[1], [-2]]
    assert controller.policy([1, 0]).tolist() == [[1], [-0.5], [1]]
    assert controller.policy(np.zeros((0, 2))).shape == (0, 3, 1)
    assert controller.in_region([[1, 0], [1.1, 0]]).tolist() == [True, False]
    assert (controller.variables, controller.settings) == (["x0", "x1"], {"seed": 1})


def test_the_step_from_the_previous_input_is_limited(tmp_path):
    controller = manifold_mpc.load(saved(tmp_path, step=0.25, previous=True))
    assert controller([1, -1]).tolist() == [-0.75]
    assert controller.policy([1, -1]).tolist() == [[-0.75], [-1], [-0.75]]
    assert controller([1, 9]).tolist() == [2]


@given(arrays(float, 2, elements=st.floats(allow_nan=False, allow_infinity=False)), st.booleans())
def test_any_finite_input_gives_control_inputs_within_their_constraints(x, previous):
    controller = manifold_mpc.Controller([GAIN], interface_of(2, step=0.5, previous=previous), {})
    policy = controller.policy(x)
    assert np.abs(policy).max() <= 2
    assert np.abs(np.diff(policy, axis=0)).max() <= 0.5 + 1e-12
    assert controller(x) == pytest.approx(policy[0])


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([0, np.nan], "x1 is nan"),
        ([[0, 0], [np.inf, 0]], "x0 is inf in row 1"),
        ([0], r"shape \(2,\).*x0, x1"),
        (0, "shape"),
        (np.zeros((1, 1, 2)), "shape"),
        (["a", "b"], "real numbers"),
        ([1j, 0], "real numbers"),
        ([[0, 0], [0]], "regular array"),
    ],
)
def test_bad_input(tmp_path, x, message):
    controller = manifold_mpc.load(saved(tmp_path))
    for function in (controller, controller.policy, controller.in_region):
        with pytest.raises(ValueError, match=message):
            function(x)


def test_damage_is_refused_by_name(tmp_path):
    path = saved(tmp_path)
    whole, (meta, stored) = path.read_bytes(), read_arrays(path)
    flipped = whole.replace(GAIN.weight.tobytes(), (2 * GAIN.weight).tobytes())
    for damaged in (b"", b"text", whole[: len(whole) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"controller\.npz is damaged"):
            manifold_mpc.load(path)
    for name, wrong in (
        ("layer0_bias", np.full(3, np.nan)),
        ("layer0_weight", np.eye(3)),
        ("low", np.zeros(2)),
    ):
        write_arrays(path, meta, stored | {name: wrong})
        with pytest.raises(ValueError, match=r"controller\.npz is damaged"):
            manifold_mpc.load(path)
    write_arrays(path, meta | {"format_version": 99}, stored)
    with pytest.raises(ValueError, match=r"controller\.npz has format version 99, newer"):
        manifold_mpc.load(path)


def test_format_1_stays_readable():
    """The file holds every kind of layer. The expected value follows their definitions."""
    x = np.array([0.3, -0.4])
    a, b = np.arcsinh(x[0] + 1), 2 * x[1]
    a, b = a / (1 + abs(a)), b / (1 + abs(b))
    h = max(a * a - a * b, 0)
    h = (1 + 3**0.5 * abs(h - 1)) * np.exp(-(3**0.5) * abs(h - 1))
    h = 2 * np.exp(-(h**2))
    weights = [np.exp(-(4**level) * (h - np.array([1.0, 2.0])) ** 2) for level in (0, 1)]
    h = sum(w @ [0.0, 1.0] / w.sum() for w in weights)
    assert manifold_mpc.load(DATA / "format_1.npz").policy(x)[:, 0] == pytest.approx([h, h - 0.5])


def test_loading_imports_numpy_alone(tmp_path):
    program = (
        "import sys, numpy; before = set(sys.modules); import manifold_mpc;"
        f"manifold_mpc.load({str(saved(tmp_path))!r})([0, 0]);"
        "new = {name.split('.')[0] for name in set(sys.modules) - before};"
        "print(sorted(new - sys.stdlib_module_names - {'numpy'}))"
    )
    assert call(sys.executable, "-c", program, cwd=tmp_path).strip() == "['manifold_mpc']"


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 14), st.booleans())
def test_least_distance_is_optimal_or_the_set_is_empty(seed, size, count, degenerate):
    rng = np.random.default_rng(seed)
    normals, room = rng.standard_normal((count, size)), rng.standard_normal(count) + 0.5
    if degenerate:  # a repeated row, and an equality as two rows
        normals, room = (
            np.vstack([normals, normals[:1], -normals[-1:]]),
            np.append(room, [room[0], -room[-1]]),
        )
    d = least_distance(normals, room)
    assert (d is not None) == linprog(np.zeros(size), normals, room, bounds=(None, None)).success
    if d is not None:
        slack, tolerance = room - normals @ d, 1e-7 * (1 + np.abs(d).max())
        assert slack.min() > -tolerance
        active = np.vstack([normals[slack < tolerance], np.zeros(size)])
        assert nnls(active.T, -d)[1] < tolerance  # the KKT conditions
