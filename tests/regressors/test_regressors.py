import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import Ridge
from sklearn.svm import SVR

from manifold_mpc.config import regressors as kinds
from manifold_mpc.config.controllers import Joint
from manifold_mpc.errors import FitError
from manifold_mpc.features.conditioning import condition
from manifold_mpc.numerics import r_squared
from manifold_mpc.regressors import joint, recovery
from manifold_mpc.regressors.fitting import fit
from manifold_mpc.runtime.layers import apply

X, FRESH = np.split(np.random.default_rng(0).uniform(-1, 1, (1000, 2)), [800])


def target(x):
    return np.column_stack([np.sin(2 * x[:, 0]) + x[:, 1], x[:, 0] * x[:, 1]])


def predict(settings, x=X, y=None):
    return apply(fit(settings, x, target(x) if y is None else y, 0).layers, FRESH)


def test_the_cubic_has_an_intercept_and_cross_terms():
    def cubic(x):
        return 3 + x[:, :1] * x[:, 1:] ** 2 - 2 * x[:, :1] * x[:, 1:] + x[:, :1] ** 3

    many = np.random.default_rng(1).uniform(-1, 1, (12_000, 2))  # more than one block
    assert predict(kinds.Polynomial(), many, cubic(many)) == pytest.approx(cubic(FRESH), abs=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        kinds.Network(steps=1500),
        kinds.GaussianProcess(tuning_points=100),
        kinds.Harmonics(),
        kinds.Pyramids(),
    ],
    ids=lambda settings: settings.kind,
)
@pytest.mark.slow
def test_a_smooth_function_is_learned_in_any_units(settings):
    scale, offset = np.array([1e6, 1e-4]), np.array([5e6, 0])
    layers = fit(settings, X * scale + offset, target(X) * scale, 0, conditioned=True).layers
    assert r_squared(target(FRESH) * scale, apply(layers, FRESH * scale + offset)).min() > 0.98


def test_the_gp_predicts_as_scikit_learn_does():
    y = target(X) + 0.01 * np.random.default_rng(2).standard_normal((800, 2))
    result = fit(kinds.GaussianProcess(tuning_points=100), X, y, 0)
    for k, found in enumerate(result.diagnostics["kernels"]):
        kernel = found["amplitude"] * kernels.Matern(found["length_scales"] * X.std(axis=0), nu=1.5)
        process = GaussianProcessRegressor(
            kernel, alpha=found["noise"], optimizer=None, normalize_y=True
        )
        expected = process.fit(X, y[:, k]).predict(FRESH)
        assert apply(result.layers, FRESH)[:, k] == pytest.approx(expected, abs=1e-6)


def test_the_gp_finds_an_irrelevant_input():
    found = fit(
        kinds.GaussianProcess(tuning_points=100), X[:200], np.sin(4 * X[:200, :1]), 0
    ).diagnostics["kernels"][0]
    assert found["length_scales"][1] > 30 * found["length_scales"][0]
    assert "length 1 highest" in found["bounds_hit"]


@pytest.mark.parametrize(
    ("exact", "bounded", "tolerance"),
    [
        (
            kinds.GaussianProcess(tuning_points=100),
            {"exact_points": 100, "inducing_points": 250},
            0.999,
        ),
        (kinds.Harmonics(), {"centres": 250}, 0.999),
        (kinds.Pyramids(), {"centres": 400}, 0.98),
    ],
    ids=["gp", "harmonics", "pyramids"],
)
def test_bounded_methods_agree_with_the_exact_ones(exact, bounded, tolerance):
    assert r_squared(predict(exact), predict(exact.model_copy(update=bounded))).min() > tolerance


def test_a_diverged_network_says_so():
    with pytest.raises(FitError, match=r"diverged.*`rate`"):
        predict(kinds.Network(steps=50, rate=1e9))


def test_a_collapsed_network_is_recorded():
    found = fit(kinds.Network(layers=[1] * 30, steps=20), X, target(X), 0).diagnostics
    assert found["collapsed"]
    assert "collapsed" in found["warnings"][0]


def test_a_linear_estimator_is_saved_exactly():
    ridge = Ridge(alpha=100).fit((X - X.mean(0)) / X.std(0), target(X))
    settings = kinds.Estimator(estimator="sklearn.linear_model.Ridge", options={"alpha": 100})
    assert predict(settings) == pytest.approx(
        ridge.predict((FRESH - X.mean(0)) / X.std(0)), abs=1e-9
    )


def test_another_estimator_gets_a_close_stand_in():
    y = target(X)[:, 1]
    expected = SVR(epsilon=1.5).fit((X - X.mean(0)) / X.std(0), (y - y.mean()) / y.std())
    expected = expected.predict((FRESH - X.mean(0)) / X.std(0)) * y.std() + y.mean()
    found = predict(
        kinds.Estimator(estimator="sklearn.svm.SVR", options={"epsilon": 1.5}, steps=500)
    )[:, 1]
    assert r_squared(expected, found) > 0.99 > r_squared(target(FRESH)[:, 1], found)


def test_conditioning_exposes_a_logarithm_and_a_small_difference():
    a, b = np.random.default_rng(3).uniform(-1, 1, (2, 2000))
    x = np.column_stack([np.exp(4 * a), 2 * np.exp(4 * a) + 0.01 * b])
    features = apply(condition(x), x)
    assert apply(condition(x * [1e5, 1e-3]), x * [1e5, 1e-3]) == pytest.approx(features, abs=1e-4)
    for hidden in (a, b):
        weights = np.linalg.lstsq(features, hidden - hidden.mean())[0]
        assert r_squared(hidden - hidden.mean(), features @ weights) > 0.999
        assert np.abs(weights).max() < 2


@pytest.mark.slow
def test_the_joint_fit_learns_a_saturated_law_through_phi_in_any_units():
    def law(x):
        return np.clip(np.column_stack([4 * x[:, 0] + 2 * x[:, 1], x[:, 1]]), -1, 1)[:, :, None]

    saturated = np.where(np.abs(law(X)) == 1, law(X), 0)
    for scale in (1, 1e6):
        result = joint.fit(
            X / scale, scale * law(X), saturated, X, 2, Joint(steps=700, embedding_weight=0.5), 0
        )
        moves = np.clip(apply(result.layers, FRESH / scale) / scale, -1, 1)
        assert np.mean((moves[:, 0] - law(FRESH)[:, 0, 0]) ** 2) < 2e-4
        assert min(result.diagnostics["phi_r2"]) > 0.8


def test_states_are_recovered_from_variables_that_bend_them():
    def bent(points):  # the inverse is (a + b^2, b), a quadratic
        return np.column_stack([points[:, 0] - points[:, 1] ** 2, points[:, 1]]) * [1e6, 1e-4]

    assert apply(recovery.fit(bent(X), X), bent(FRESH)) == pytest.approx(FRESH, abs=1e-6)


def test_no_recovery_from_variables_that_do_not_determine_the_states():
    assert recovery.fit(X**2, X) == []
    assert recovery.fit(X[:, :1], X) == []
