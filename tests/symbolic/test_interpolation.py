import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.symbolic.interpolation import Interpolant
from manifold_mpc.symbolic.vectorized import vectorized
from manifold_mpc.synthesis.tapes import record


def with_gradient(grids, values):
    v = ca.SX.sym("v", len(grids))
    value = Interpolant(grids, values)(*ca.vertsplit(v))
    return v, ca.densify(ca.vertcat(value, ca.gradient(value, v)))


def evaluated(grids, values, *axes):
    """The value and each derivative, on the grid of `axes`."""
    v, result = with_gradient(grids, values)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    found = rowwise(ca.Function("f", [v], [result]), points.reshape(-1, len(axes)))
    return found.T.reshape(-1, *points.shape[:-1])


def uneven(rng, count):
    return np.cumsum(rng.uniform(0.1, 2, count))


def refined(grid):
    return np.interp(np.arange(0, len(grid) - 0.99, 1 / 8), np.arange(len(grid)), grid)


@pytest.mark.parametrize("count", [2, 3, 4, 7, 40])
def test_a_curve_is_scipys_pchip_and_follows_its_tangents_beyond_the_ends(count):
    rng = np.random.default_rng(count)
    x, y = uneven(rng, count), rng.normal(size=count)
    pchip, at = PchipInterpolator(x, y), np.r_[refined(x), x[0] - 3, x[-1] + 50]
    inside = at.clip(x[0], x[-1])
    value, slope = evaluated([x], y, at)
    assert value == pytest.approx(pchip(inside) + pchip(inside, 1) * (at - inside), abs=1e-11)
    assert slope == pytest.approx(pchip(inside, 1), abs=1e-11)
    assert np.isnan(evaluated([x], y, [np.nan])[0, 0])


@pytest.mark.parametrize("seed", range(24))
def test_a_map_passes_through_its_points_and_keeps_monotone_data_monotone(seed):
    rng = np.random.default_rng(seed)
    x, y = uneven(rng, rng.integers(2, 7)), uneven(rng, rng.integers(2, 7))
    shape = len(x), len(y)
    steps = rng.exponential(size=shape) ** 3 * (rng.random(shape) < 0.6)
    z, signs = steps.cumsum(axis=0), rng.choice([-1, 1], 2)
    if both := seed % 2:
        z = np.maximum.accumulate(z, axis=1)
    z = z[:: signs[0], :: signs[1]]
    value, along_x, along_y = evaluated([x, y], z, refined(x), refined(y))
    assert value[::8, ::8] == pytest.approx(z, abs=1e-10)
    assert (signs[0] * along_x).min() > -1e-9
    assert not both or (signs[1] * along_y).min() > -1e-9


def test_a_map_has_continuous_first_derivatives_and_reproduces_a_bilinear_function():
    rng = np.random.default_rng(0)
    x, y, z = uneven(rng, 5), uneven(rng, 4), rng.normal(size=(5, 4))
    below, above = (evaluated([x, y], z, refined(x) + e, refined(y) + e) for e in (-1e-9, 1e-9))
    assert below == pytest.approx(above, abs=1e-5)
    wide = np.linspace(-5, 15, 21)
    value = evaluated([x, y], np.outer(x, 1 + 2 * y), wide, wide)[0]
    assert value == pytest.approx(np.outer(wide, 1 + 2 * wide), abs=1e-9)


def test_a_map_is_as_accurate_as_scipys():
    def surface(a, b):
        return np.tanh(2 * a + b) + np.exp(-((a - 0.3) ** 2) - 2 * b**2)

    x, y, at = np.linspace(-1, 1, 12), np.linspace(-1, 1, 9), np.linspace(-1, 1, 15)
    z, truth = surface(x[:, None], y), surface(at[:, None], at)
    scipys = RegularGridInterpolator((x, y), z, "pchip")(tuple(np.meshgrid(at, at, indexing="ij")))
    assert abs(evaluated([x, y], z, at, at)[0] - truth).max() < 1.5 * abs(scipys - truth).max()


def test_the_long_tape_of_a_large_map_agrees_with_casadi():
    rng = np.random.default_rng(2)
    v, result = with_gradient([uneven(rng, 20), uneven(rng, 20)], rng.normal(size=(20, 20)))
    result = ca.vertcat(result, ca.erf(result[0]))
    tape, points = record(result, v), rng.uniform(-1, 22, (700, 2))
    assert tape(points) == pytest.approx(rowwise(ca.Function("f", [v], [result]), points))
    assert tape(points[:0]).shape == (0, 4)


def test_tapes_and_compiled_code_give_the_same_values():
    rng = np.random.default_rng(1)
    v, result = with_gradient([uneven(rng, 4), uneven(rng, 3)], rng.normal(size=(4, 3)))
    function, points = ca.Function("f", [v], [result]), rng.uniform(-1, 6, (32, 2))
    compiled = np.empty((32, 3))
    vectorized(function)(32, points, compiled)
    assert compiled == pytest.approx(rowwise(function, points))
    assert record(result, v)(points) == pytest.approx(compiled)
