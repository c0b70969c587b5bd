"""Learning a change of variables under which x* is easy to regress on.

Measured variables are often heavy-tailed and nearly collinear, with the information in their small
differences and near their low ends. The features are the decorrelated variables, which expose the
differences, and a logarithm-like function of each heavy-tailed one; all are decorrelated again.
"""

from collections.abc import Collection

import numpy as np

from manifold_mpc.numerics import spread, standardizing
from manifold_mpc.runtime.layers import Affine, Layer, Squash, apply
from manifold_mpc.seeds import thin

_WORTHWHILE = 0.15  # gain in Gaussian log-likelihood, per row, for which a variable is squashed


def condition(x: np.ndarray, kept_linear: Collection[int] = ()) -> list[Layer]:
    """Fits layers that whiten x*, after compressing its heavy-tailed variables with asinh.

    The columns in `kept_linear` are never compressed.
    """
    x = x[thin(len(x), 20_000)]
    linear, squashes = _decorrelating(x, 1e-7), _squashes(x, kept_linear)
    if not squashes:
        return [linear]
    columns = list(squashes)
    centre, width = np.array(list(squashes.values())).T
    weight = np.hstack([np.eye(x.shape[1])[:, columns] / width, linear.weight])
    layers: list[Layer] = [
        Affine(weight, np.append(-centre / width, linear.bias)),
        Squash(len(columns)),
    ]
    return [*layers, _decorrelating(apply(layers, x), 1e-3)]


def _decorrelating(x: np.ndarray, ridge: float) -> Affine:
    """Fits ZCA whitening, which stays closest to the variables, and drops exact dependencies."""
    scale, _ = standardizing(x)
    variances, axes = np.linalg.eigh(scale(x).T @ scale(x) / len(x))
    axes = axes[:, variances > 1e-9]
    weight = axes / np.sqrt(variances[variances > 1e-9] + ridge) @ axes.T
    return scale.then(Affine(weight, np.zeros(x.shape[1])))


def _squashes(x: np.ndarray, kept_linear: Collection[int]) -> dict[int, tuple[float, float]]:
    """Chooses the centre and the width of asinh((x - centre) / width), by column.

    Of nearly collinear variables only one is squashed, by preference one that spans decades.
    """
    columns = {i: column for i, column in enumerate(x.T) if i not in kept_linear}
    logarithms = {i: found for i, column in columns.items() if (found := _logarithm(column))}
    others = {
        i: found
        for i, column in columns.items()
        if i not in logarithms and (found := _johnson(column))
    }
    standard = (x - x.mean(axis=0)) / spread(x)
    chosen: dict[int, tuple[float, float]] = {}
    for i, found in (logarithms | others).items():
        if all(abs(np.mean(standard[:, i] * standard[:, j])) < 0.95 for j in chosen):
            chosen[i] = found
    return chosen


def _gain(values: np.ndarray, centre: float, width: float) -> float:
    """Returns the gain in Gaussian log-likelihood per row from applying asinh to a variable."""
    squashed = np.arcsinh((values - centre) / width)
    return float(
        np.log(values.std() / squashed.std()) - np.mean(np.log(np.hypot(values - centre, width)))
    )


def _logarithm(values: np.ndarray) -> tuple[float, float] | None:
    """Fits asinh as a logarithm, for a variable that keeps its sign and spans decades."""
    small, large = np.quantile(np.abs(values), [0.01, 0.99])
    if values.min() * values.max() <= 0 or large < 30 * small:
        return None
    return (0.0, small / 4) if _gain(values, 0.0, small / 4) > _WORTHWHILE else None


def _johnson(values: np.ndarray) -> tuple[float, float] | None:
    """Fits Johnson's S_U transform on a grid, to make a variable as nearly Gaussian as it can."""
    low, high = np.quantile(values, [0.25, 0.75])
    if high - low < 1e-6 * spread(values) or len(np.unique(values)) < 0.75 * len(values):
        return None  # a value that recurs, such as a bound, would pass for an infinitely sharp peak
    centres = np.quantile(values, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])
    grid = [(centre, (high - low) * 2.0**power) for centre in centres for power in range(-4, 3)]
    best = max(grid, key=lambda pair: _gain(values, *pair))
    return best if _gain(values, *best) > _WORTHWHILE else None
