"""Maximizing the likelihood, by Fisher scoring with Levenberg-Marquardt damping."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.optimize import lsq_linear

from manifold_mpc.commissioning.identification.estimation.likelihood import Likelihood, magnitudes
from manifold_mpc.config.variables import MAX_DELAY

SIGNIFICANT = 3.0  # a difference in log-likelihood that chance seldom gives
VARIANCE_RIDGE = 1e-4  # keeps the information on a variance that has no effect from being singular
_ITERATIONS = 60
_DAMPINGS = ((1e-9, 1e-4, 1e-2, 0.3), (3.0, 30.0, 1e3, 1e5))  # the second if the first all fail
_LARGEST_FACTOR = 30.0  # of one step, for a variance and for a step in a constant's logarithm
_FACTORS = np.append(np.logspace(-6, 6, 25), -np.logspace(-3, 2, 6))  # of the coarse search
_DRAWS = 64
_PULL = 1 / 25  # the weight of the pull towards the first guess, by the square of a logarithm


@dataclass(frozen=True)
class Optimum:
    """The best parameters that a search has found."""

    parameters: np.ndarray
    cost: float
    converged: bool


def maximize(
    likelihood: Likelihood, start: np.ndarray, lowest: np.ndarray, *, tolerance: float
) -> Optimum:
    """Improves the parameters until a step gains less than `tolerance` in log-likelihood.

    `lowest` bounds them from below. A run of the filter takes about as long for several candidates
    as for one, so each iteration tries several dampings, both on the constants and on their
    logarithms. A faint pull towards the first guess holds the constants that the data leave open.
    """
    count, parameters = len(likelihood.guess), start
    cost = float(_costs(likelihood, start[None])[0])
    for _ in range(_ITERATIONS if np.isfinite(cost) else 0):
        derivatives = likelihood.derivatives(parameters)
        distance, slope = _distance(likelihood, parameters[:count])
        rest = np.zeros(len(parameters) - count)
        gradient = derivatives.scores.sum(axis=0)
        hessian = derivatives.information + np.diag(np.append(0 * slope, rest + VARIANCE_RIDGE))
        if not np.isfinite([*hessian, gradient]).all():
            break
        free = gradient, hessian
        pulled = (
            gradient + np.append(distance * slope, rest),
            hessian + np.diag(np.append(slope**2, rest)),
        )
        for dampings in _DAMPINGS:
            # The pull is steepest at the guess, where its quadratic model would forbid a long step.
            models = zip(dampings, (pulled, free, pulled, free), strict=True)
            candidates = np.array(
                [
                    _stepped(parameters, lowest, count, *model, damping, logarithmic)
                    for damping, model in models
                    for logarithmic in (False, True)
                ]
            )
            costs = _costs(likelihood, candidates)
            if (gain := cost - costs.min()) > 0:
                parameters, cost = candidates[costs.argmin()], float(costs.min())
                break
        if gain < tolerance:
            return Optimum(parameters, cost, converged=True)
    return Optimum(parameters, cost, converged=False)


def coarse_search(likelihood: Likelihood, start: np.ndarray) -> np.ndarray:
    """Tries the constants over many orders of magnitude: all at once, and then each in turn.

    A dead time is tried at every number of samples.
    """
    is_delay = in_delays(likelihood)
    exponents = np.random.default_rng(0).normal(size=(_DRAWS, len(is_delay))) * ~is_delay
    candidates = np.tile(start, (_DRAWS, 1))
    candidates[:, : len(is_delay)] *= 10 ** (np.linspace(0, 3, _DRAWS)[:, None] * exponents)
    parameters = candidates[_first_of_the_best(likelihood.costs(candidates, rescaled=True))]
    for i in np.argsort(~is_delay, kind="stable"):
        values = (parameters[i] or 1.0) * _FACTORS
        if is_delay[i]:
            values = np.append(values, _along_delay(likelihood, parameters, i))
        values = values[np.argsort(np.abs(np.log(np.abs(values / (parameters[i] or 1.0)))))]
        candidates = np.tile(parameters, (len(values) + 1, 1))
        candidates[1:, i] = values
        parameters = candidates[_first_of_the_best(likelihood.costs(candidates, rescaled=True))]
    return parameters


def _first_of_the_best(costs: np.ndarray) -> int:
    """The candidates are in the order of their distance, and a far one may be on a plateau."""
    return int(np.argmax(costs <= costs.min() + SIGNIFICANT))


def in_delays(likelihood: Likelihood) -> np.ndarray:
    """Returns a mask of the constants on which a dead time depends."""
    model = likelihood.kalman.model
    constants = ca.vertsplit(model.equations.constants)
    return np.array([ca.depends_on(model.fitted_delays, each) for each in constants])


def _along_delay(likelihood: Likelihood, parameters: np.ndarray, index: int) -> np.ndarray:
    """Returns values of a constant that move a dead time, if linear in it, sample by sample."""
    model = likelihood.kalman.model
    constants, delays = model.equations.constants, model.fitted_delays
    function = ca.Function("delays", [constants], [delays, ca.jacobian(delays, constants[index])])
    now, slopes = (each.full().ravel() for each in function(parameters[: constants.numel()]))
    steepest = np.abs(slopes).argmax()
    return parameters[index] + (np.arange(MAX_DELAY) + 0.5 - now[steepest]) / slopes[steepest]


def _distance(likelihood: Likelihood, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns how far each constant is from its guess, on a logarithmic scale, and the slope."""
    sizes = magnitudes(likelihood.guess)
    offsets = (constants - likelihood.guess) / sizes
    return np.sqrt(_PULL) * np.arcsinh(offsets), np.sqrt(_PULL) / sizes / np.hypot(1, offsets)


def _costs(likelihood: Likelihood, candidates: np.ndarray) -> np.ndarray:
    distances, _ = _distance(likelihood, candidates[:, : len(likelihood.guess)])
    return likelihood.costs(candidates) + np.nan_to_num(distances**2).sum(axis=1) / 2


def _stepped(
    parameters: np.ndarray,
    lowest: np.ndarray,
    count: int,
    gradient: np.ndarray,
    hessian: np.ndarray,
    damping: float,
    logarithmic: bool,
) -> np.ndarray:
    """Returns the parameters after one damped step within their bounds."""
    constants, variances = parameters[:count], parameters[count:]
    is_scaled = logarithmic & (constants != 0)
    reach = np.where(is_scaled, np.log(_LARGEST_FACTOR) * np.abs(constants), np.inf)
    shrinking = np.maximum(1 / _LARGEST_FACTOR, lowest[count:] / variances) - 1
    low = np.append(np.where(is_scaled, -reach, lowest[:count] - constants), shrinking)
    high = np.append(reach, np.full(len(variances), _LARGEST_FACTOR - 1))
    scale = np.sqrt(np.diag(hessian)) + 1e-150
    factor = np.linalg.cholesky(hessian / np.outer(scale, scale) + damping * np.eye(len(scale)))
    target = -np.linalg.solve(factor, gradient / scale)
    step = lsq_linear(factor.T, target, (low * scale, high * scale), method="bvls").x / scale
    moved = np.where(
        is_scaled, constants * np.exp(step[:count] / constants), constants + step[:count]
    )
    return np.maximum(np.append(moved, variances * (1 + step[count:])), lowest)
