"""Confidence intervals of the constants, and which of them the data leave open."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from manifold_mpc.commissioning.identification.estimation import outliers
from manifold_mpc.commissioning.identification.estimation.fitting import INTEGRATION_ERROR, Fit
from manifold_mpc.commissioning.identification.estimation.kalman import Prior
from manifold_mpc.commissioning.identification.estimation.likelihood import Derivatives, magnitudes
from manifold_mpc.commissioning.identification.estimation.optimizer import VARIANCE_RIDGE

LEVEL = 0.95
LAGS = 20  # of the residuals' autocorrelation
_WHITENESS_LEVEL = 0.01
_NEGLIGIBLE = (
    0.25  # the residuals' mean square, if they are well below the least noise there can be
)
_SINGULAR = 1e-11  # an eigenvalue of the normalized information that is only rounding
_COLLINEAR = 0.01  # such an eigenvalue, which two constants with a correlation of 0.99 have
_IMPRECISE = 0.2  # the half-width of an interval, relative to the constant


@dataclass(frozen=True)
class Confidence:
    """What the data say about the constants, in the quadratic approximation of the likelihood."""

    half_widths: np.ndarray
    """Of each constant's confidence interval. It is infinite if the data say nothing."""
    correlation: np.ndarray
    inseparable: list[list[str]]
    """The groups of constants, and of estimated parameters, that can stand in for each other."""
    undetermined: list[str]
    """The constants in those groups, and those whose interval is wider than they are large."""
    autocorrelation: dict[str, np.ndarray]
    """Of each sensor's normalized residuals, from lag 1."""
    correlated_residuals: list[str]
    """The sensors whose residuals are not white noise, by the test of Ljung and Box."""
    jumps: dict[str, int]
    """The number of residuals beyond the gate that count, for the sensors that have any."""


def assess(fit: Fit) -> Confidence:
    """Returns the confidence in a fit, from the inverse of Fisher's information.

    Residuals that are not white hold less information than that supposes. The sandwich estimate of
    Newey and West is then taken wherever it gives a wider interval.
    """
    likelihood, parameters = fit.likelihood, fit.optimum.parameters
    model, count = likelihood.kalman.model, len(likelihood.guess)
    names, residuals = model.equations.names, likelihood.innovations(parameters).normalized[:, 0]
    series = {
        name: residuals[likelihood.counted[:, i], i] for i, name in enumerate(model.samples.sensors)
    }
    autocorrelation = {name: _autocorrelation(each) for name, each in series.items()}
    correlated = [
        name
        for name, each in autocorrelation.items()
        if _chance_if_white(each, len(series[name])) < _WHITENESS_LEVEL / len(series)
        and np.mean(series[name] ** 2) > _NEGLIGIBLE
    ]
    derivatives = likelihood.derivatives(parameters, central=True)
    information, scores = _of_constants(derivatives, count)
    covariance, is_open = _inverse(information)
    variances = np.diag(covariance)
    beyond = likelihood.counted & (np.abs(residuals) >= outliers.gates(likelihood))
    if correlated or beyond.any():
        variances = np.maximum(variances, _long_run_variance(scores @ covariance))
    quantile = special.stdtrit(len(scores) - len(parameters), (1 + LEVEL) / 2)
    half_widths = np.where(is_open, np.inf, quantile * np.sqrt(variances))
    values = np.abs(parameters[:count])
    half_widths = np.maximum(half_widths, 2 * INTEGRATION_ERROR * values)
    imprecise = half_widths > _IMPRECISE * values
    groups = [[names[i] for i in group] for group in _collinear(information, imprecise)]
    for index, name in enumerate(model.states[model.n_own :], model.n_own):
        deviation = likelihood.prior.deviation.copy()
        deviation[index] = 0.0
        known = replace(likelihood, prior=Prior(likelihood.prior.mean, deviation))
        narrower, _ = _inverse(_of_constants(known.derivatives(parameters), count)[0])
        absorbed = imprecise & (np.diag(narrower) < 0.1 * np.diag(covariance))
        if absorbed.any():
            groups.append([*np.array(names)[absorbed].tolist(), name])
    wide = half_widths > np.maximum(values, magnitudes(likelihood.guess))
    deviations = np.sqrt(np.diag(covariance))
    return Confidence(
        half_widths=half_widths,
        correlation=covariance / np.outer(deviations, deviations),
        inseparable=groups,
        undetermined=[
            name for i, name in enumerate(names) if wide[i] or any(name in each for each in groups)
        ],
        autocorrelation=autocorrelation,
        correlated_residuals=correlated,
        jumps={name: int(n) for name, n in zip(series, beyond.sum(axis=0), strict=True) if n},
    )


def _of_constants(derivatives: Derivatives, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the information and the scores of the constants, allowing for the unknown noise."""
    whole, scores = derivatives.information, derivatives.scores
    noise = whole[count:, count:] + VARIANCE_RIDGE * np.eye(len(whole) - count)
    coupling = np.linalg.solve(noise, whole[count:, :count])
    information = whole[:count, :count] - whole[:count, count:] @ coupling
    return information, scores[:, :count] - scores[:, count:] @ coupling


def _spectrum(information: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the eigenvalues and eigenvectors at a unit diagonal, and the scale that gives it."""
    scale = np.sqrt(np.where(np.diag(information) > 1e-200, np.diag(information), 1.0))
    eigenvalues, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return eigenvalues, vectors, scale


def _inverse(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the covariance, and a mask of the constants whose variance is truly infinite."""
    eigenvalues, vectors, scale = _spectrum(information)
    covariance = vectors / np.maximum(eigenvalues, _SINGULAR) @ vectors.T / np.outer(scale, scale)
    return covariance, np.sum(vectors[:, eigenvalues < _SINGULAR] ** 2, axis=1) > 1e-6


def _collinear(information: np.ndarray, imprecise: np.ndarray) -> list[np.ndarray]:
    """Returns the groups of constants whose effects nearly cancel, if one of each is imprecise."""
    eigenvalues, vectors, _ = _spectrum(information)
    weak = vectors[:, eigenvalues < _COLLINEAR]
    count, labels = connected_components(np.abs(weak @ weak.T) > 0.03, directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    return [group for group in groups if len(group) > 1 and imprecise[group].any()]


def _autocorrelation(series: np.ndarray) -> np.ndarray:
    lags = range(1, min(LAGS, len(series) // 4) + 1)
    return np.array([series[lag:] @ series[:-lag] for lag in lags]) / (series @ series + 1e-300)


def _chance_if_white(autocorrelation: np.ndarray, count: int) -> float:
    """Returns the p-value of the Ljung-Box test."""
    lags = np.arange(1, len(autocorrelation) + 1)
    statistic = count * (count + 2) * np.sum(autocorrelation**2 / (count - lags))
    return float(special.chdtrc(len(lags), statistic)) if len(lags) else 1.0


def _long_run_variance(terms: np.ndarray) -> np.ndarray:
    """Returns the variance of each column's sum, with Bartlett's window on its autocovariance."""
    window = max(round(2 * np.sqrt(len(terms))), 1)
    totals = np.cumsum(np.pad(terms - terms.mean(axis=0), [(window, window), (0, 0)]), axis=0)
    return np.sum((totals[window:] - totals[:-window]) ** 2, axis=0) / window
