"""A Matern 3/2 Gaussian process with one length scale for each input."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from manifold_mpc.config.regressors import GaussianProcess
from manifold_mpc.files import Record
from manifold_mpc.numerics import standardizing
from manifold_mpc.regressors.base import Fit
from manifold_mpc.runtime.layers import Matern, matern, squared_distances
from manifold_mpc.seeds import thin

# For standardized data. The noise floor keeps the kernel matrix well conditioned.
_LENGTHS, _AMPLITUDE, _NOISE = (1e-2, 1e3), (1e-2, 1e3), (1e-6, 1.0)
# So many outputs get a kernel each, as a rough one would spoil a smooth one's. The rest share one.
_SEPARATE = 3


def fit(x: np.ndarray, y: np.ndarray, settings: GaussianProcess, seed: int) -> Fit:
    """Fits the hyperparameters to a sample of the rows, and then the mean to all of them."""
    (scale_x, _), (scale_y, restore_y) = standardizing(x), standardizing(y)
    x, y = scale_x(x), scale_y(y)
    rows, exact = thin(len(x), settings.tuning_points, seed), len(x) <= settings.exact_points
    centres = x if exact else x[thin(len(x), settings.inducing_points, seed)]
    weights, lengths = [], []
    found: list[Record] = []
    for part in np.split(y, range(1, min(_SEPARATE + 1, y.shape[1])), axis=1):
        amplitude, length, noise, likelihood = _hyperparameters(x[rows], part[rows])
        if exact:
            weights.append(_exact(x / length, part, noise / amplitude))
        else:
            weights.append(_inducing(x / length, part, centres / length, noise / amplitude))
        lengths += [length] * part.shape[1]
        found.append(
            {
                "length_scales": length,
                "amplitude": amplitude,
                "noise": noise,
                "log_likelihood": likelihood,
                "bounds_hit": _bounds_hit(amplitude, length, noise),
            }
        )
    notes = []
    if (noise := max(each["noise"] for each in found)) > 0.3:
        notes.append(f"The Gaussian process treats {noise:.0%} of an output as noise.")
    if np.min(lengths) < 1.01 * _LENGTHS[0]:
        notes.append(
            "A length scale is at its lower bound: the target is rougher than the sampling."
        )
    layer = Matern(centres, np.hstack(weights), np.array(lengths))
    return Fit(
        [scale_x, layer, restore_y], {"kernels": found, "centres": len(centres), "warnings": notes}
    )


def _bounds_hit(amplitude: float, lengths: np.ndarray, noise: float) -> list[str]:
    named = [("amplitude", amplitude, _AMPLITUDE), ("noise", noise, _NOISE)]
    named += [(f"length {i}", length, _LENGTHS) for i, length in enumerate(lengths)]
    return [
        f"{name} {side}"
        for name, value, bounds in named
        for side, bound in zip(("lowest", "highest"), bounds, strict=True)
        if np.isclose(value, bound, rtol=0.01, atol=0)
    ]


def _hyperparameters(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray, float, float]:
    """Maximizes the likelihood from the best of a few guesses. A poor one makes all of y noise."""
    shape = kernels.Matern(np.ones(x.shape[1]), _LENGTHS, nu=1.5)
    kernel = kernels.ConstantKernel(1.0, _AMPLITUDE) * shape + kernels.WhiteKernel(1e-2, _NOISE)
    starts = [
        np.log([1, *[length] * x.shape[1], noise])
        for length in (0.2, 0.6, 2, 6)
        for noise in (1e-4, 3e-2)
    ]

    def search(
        objective: Callable[..., Any], _: np.ndarray, bounds: np.ndarray
    ) -> tuple[np.ndarray, float]:
        start = min(starts, key=lambda theta: objective(theta, eval_gradient=False))
        # L-BFGS-B's first step is as long as the gradient, so the objective is taken per value.
        found = optimize.minimize(
            lambda theta: tuple(part / y.size for part in objective(theta)),
            start,
            jac=True,
            bounds=bounds,
            tol=1e-6,
        )
        return found.x, found.fun * y.size

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # bounds are reported as diagnostics
        process = GaussianProcessRegressor(kernel, optimizer=search).fit(x, y)
    amplitude, *lengths, noise = np.exp(process.kernel_.theta)
    return amplitude, np.array(lengths), noise, process.log_marginal_likelihood_value_


def _factor(centres: np.ndarray, ridge: float) -> np.ndarray:
    gram = matern(squared_distances(centres, centres))
    gram[np.diag_indices_from(gram)] += ridge
    return linalg.cholesky(gram, lower=True, overwrite_a=True)


def _exact(x: np.ndarray, y: np.ndarray, ridge: float) -> np.ndarray:
    return linalg.cho_solve((_factor(x, ridge), True), y)


def _inducing(x: np.ndarray, y: np.ndarray, centres: np.ndarray, ridge: float) -> np.ndarray:
    """The subset-of-regressors mean. It uses every row, in memory that does not grow with them."""
    root = _factor(centres, 1e-9)
    normal, right = ridge * np.eye(len(centres)), np.zeros((len(centres), y.shape[1]))
    for start in range(0, len(x), 2000):
        cross = matern(squared_distances(x[start : start + 2000], centres))
        features = linalg.solve_triangular(root, cross.T, lower=True, check_finite=False)
        normal += features @ features.T
        right += features @ y[start : start + 2000]
    return linalg.solve_triangular(root.T, linalg.cho_solve(linalg.cho_factor(normal), right))
