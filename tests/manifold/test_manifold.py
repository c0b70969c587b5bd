import numpy as np
import pytest

from manifold_mpc.config.embeddings import PCA, DiffusionMaps
from manifold_mpc.errors import FitError
from manifold_mpc.manifold.diffusion import diffusion_map
from manifold_mpc.manifold.learning import embed
from manifold_mpc.manifold.selection import residuals, select
from manifold_mpc.studies.structure import monotone_error


def correlation(a, b):
    return abs(np.corrcoef(a, b)[0, 1])


@pytest.fixture(scope="module")
def rectangle():
    """2.5 by 1: its Neumann eigenfunctions are cos(pi x / 2.5), its harmonic, then cos(pi y)."""
    axes = (np.arange(50) + 0.5) / 20, (np.arange(20) + 0.5) / 20
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return points, *diffusion_map(points / 0.08, 6)


@pytest.fixture(scope="module")
def policies():
    x = np.random.default_rng(0).uniform(-1, 1, (1200, 2))
    return x, np.stack([np.tanh(2 * x[:, :1] + x[:, 1:]), 0.5 * x[:, 1:] + 0.2 * x[:, :1]], axis=1)


def test_a_rectangles_eigenfunctions(rectangle):
    points, values, vectors = rectangle
    x, y = points.T
    for k, expected in enumerate(
        [np.cos(np.pi * x / 2.5), np.cos(2 * np.pi * x / 2.5), np.cos(np.pi * y)]
    ):
        assert correlation(vectors[:, k], expected) > 0.995
    assert np.log(values[1:3]) / np.log(values[0]) == pytest.approx([4, 6.25], rel=0.08)


def test_selection_skips_the_harmonic(rectangle):
    found = residuals(rectangle[2])
    assert select(found, 2).tolist() == [0, 2]
    assert select(found, 5, threshold=0.5).tolist() == [0, 2]
    assert select(residuals(rectangle[2], most=300), 2).tolist() == [0, 2]


def test_residuals_against_explicit_leave_one_out_fits():
    x = np.random.default_rng(1).uniform(-1, 1, 80)
    y = np.sin(3 * x)
    width = np.median(np.abs(x[:, None] - x)[np.triu_indices(80, 1)]) / 3
    errors = []
    for i in range(80):
        rest = np.arange(80) != i
        line = np.polyfit(x[rest], y[rest], 1, w=np.exp(-(((x[rest] - x[i]) / width) ** 2) / 2))
        errors.append(y[i] - np.polyval(line, x[i]))
    assert residuals(np.column_stack([x, y]))[1] == pytest.approx(
        np.linalg.norm(errors) / np.linalg.norm(y), rel=0.02
    )


def test_density_normalisation_on_an_unevenly_sampled_circle():
    t = np.linspace(0, 2 * np.pi, 700, endpoint=False)
    angle = t + 0.7 * np.sin(t)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])

    def distance_from_sinusoids(alpha):
        vectors = diffusion_map(circle / 0.1, 2, alpha)[1]
        basis = np.column_stack([circle, np.ones(700)])
        return np.abs(vectors - basis @ np.linalg.lstsq(basis, vectors)[0]).max()

    assert distance_from_sinusoids(1) < 0.02
    assert distance_from_sinusoids(0) > 0.2


@pytest.mark.parametrize("settings", [DiffusionMaps(), PCA()])
@pytest.mark.slow
def test_units_and_row_order_change_nothing(policies, settings):
    x, moves = policies
    plain = embed(x, moves, settings, 2).coordinates
    converted = embed(
        x[::-1] * [1e6, 1e-4] + [300, 0], 1e5 * moves[::-1] + 7, settings, 2
    ).coordinates
    assert converted[::-1] == pytest.approx(plain, abs=1e-5)


def test_pca_against_the_svd(policies):
    x, moves = policies
    data = np.hstack([(x - x.mean(0)) / x.std(0), (moves - moves.mean(0))[:, :, 0] / moves.std()])
    expected = np.linalg.svd(data, full_matrices=False)[0]
    found = embed(x, moves, PCA(), 2).coordinates
    assert min(correlation(found[:, k], expected[:, k]) for k in range(2)) > 0.9999


@pytest.mark.slow
def test_eigenvalue_scaling(policies):
    plain, scaled = (embed(*policies, DiffusionMaps(time=time), 2) for time in (0, 2))
    assert scaled.vectors == pytest.approx(plain.vectors * plain.eigenvalues**2)


@pytest.mark.slow
def test_landmarks_agree_with_the_exact_map(policies):
    exact, sparse = (embed(*policies, DiffusionMaps(landmarks=count), 2) for count in (3000, 400))
    assert sparse.selected.tolist() == exact.selected.tolist()
    for k in range(2):
        assert np.corrcoef(exact.coordinates[:, k], sparse.coordinates[:, k])[0, 1] > 0.98


@pytest.mark.parametrize("count", [100, 800])
def test_a_disconnected_graph_names_the_setting(policies, count):
    x, moves = (part[:count] for part in policies)
    with pytest.raises(FitError, match=r"disconnected.*`xi`"):
        embed(x, moves, DiffusionMaps(epsilon=1e-5, xi=1e-5), 2)


def test_mostly_saturated_policies_still_embed(policies):
    x = policies[0]
    moves = np.clip(20 * (x[:, :1] + 0.8), -1, 1)[:, :, None]
    assert (
        monotone_error(embed(x, moves, DiffusionMaps(), 2).coordinates[:, 0], moves[:, 0, 0]) < 1e-3
    )
