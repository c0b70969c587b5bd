"""The steps of a fit: a first search, rejecting bad readings, and refining the optimum."""

from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.commissioning.identification.estimation import optimizer, outliers, readings
from manifold_mpc.commissioning.identification.estimation.initial_states import with_initial_states
from manifold_mpc.commissioning.identification.estimation.kalman import KalmanFilter, Prior
from manifold_mpc.commissioning.identification.estimation.likelihood import Likelihood
from manifold_mpc.commissioning.identification.estimation.optimizer import Optimum, maximize
from manifold_mpc.commissioning.identification.estimation.sampled_model import SampledModel, Scheme
from manifold_mpc.errors import UserError

TOLERANCE = 5e-3  # in log-likelihood: a tenth of a standard error
_ROUGH_TOLERANCE = 0.2
_ROUNDS = 6
_COARSE_SEARCHES = 4
INTEGRATION_ERROR = 1e-5  # relative to the change of a state in one sample
_ROUGH_INTEGRATION_ERROR = 1e-2
_FIRST_PROCESS_NOISE = 0.01  # of a state's range, in one sample
_LEAST_PROCESS_NOISE = 1e-9
_LEAST_MEASUREMENT_NOISE = 1e-5  # of the range of the readings
_MOST_NOISE_LEVELS = 12  # more states than this share one level, relative to their ranges
_PROBES = 200  # states at which the integration is checked


@dataclass(frozen=True)
class Fit:
    """The maximum of the likelihood, and the bounds within which it was found."""

    likelihood: Likelihood
    optimum: Optimum
    lowest: np.ndarray


def fit(model: SampledModel) -> Fit:
    """Fits the constants, the initial states and the noise levels to the samples.

    The search begins with much process noise. The filter then follows the readings whatever the
    constants are, which leaves the cost few local minima, even for an unstable plant.
    """
    likelihood, start, lowest = _set_up(model)
    if (count := int(likelihood.counted.sum())) < (needed := 3 * len(start)):
        raise UserError(
            f"the logs have {count} usable reading(s) beyond those that fix the initial states, "
            f"but this fit needs at least {needed}. Log for longer."
        )
    likelihood, optimum = _first_search(likelihood, start, lowest)
    suspect = model.samples.suspect
    if suspect.any():  # they may be the plant's own response, as to a short pulse
        everything = replace(likelihood, used=model.samples.valid)
        other = maximize(everything, optimum.parameters, lowest, tolerance=_ROUGH_TOLERANCE)
        costs = likelihood.costs(np.array([optimum.parameters, other.parameters]))
        if np.isfinite(other.cost) and costs[1] < costs[0] + optimizer.SIGNIFICANT + len(start):
            likelihood, optimum, suspect = everything, other, np.zeros_like(suspect)
    for index in range(_ROUNDS):
        before, parameters = likelihood, optimum.parameters
        likelihood = _if_finite(_with_accurate_scheme(before, parameters), before, parameters)
        smoothed = with_initial_states(likelihood, parameters)
        likelihood = _if_finite(smoothed, likelihood, parameters)
        used, suspect = outliers.screened(likelihood, parameters, suspect)
        likelihood = _if_finite(replace(likelihood, used=used), likelihood, parameters)
        moved = np.abs(likelihood.prior.mean - before.prior.mean) > 0.05 * before.prior.deviation
        is_same = likelihood.scheme == before.scheme and (likelihood.used == before.used).all()
        if index and is_same and optimum.converged and not moved.any():
            break
        optimum = maximize(likelihood, parameters, lowest, tolerance=TOLERANCE)
    return Fit(likelihood, optimum, lowest)


def initial_states(fit: Fit) -> list[dict[str, float]]:
    """Returns the estimate of the state at the first usable sample of each log."""
    model, samples = fit.likelihood.kalman.model, fit.likelihood.kalman.samples
    means = with_initial_states(fit.likelihood, fit.optimum.parameters).prior.mean
    by_row = {piece.start: mean.tolist() for piece, mean in zip(samples.pieces, means, strict=True)}
    states: list[dict[str, float]] = [{} for _ in samples.logs]
    for stretch in reversed(samples.stretches):
        own = model.states[: model.n_own]
        states[stretch.log] = dict(zip(own, by_row[stretch.rows.start], strict=False))
    return states


def _set_up(model: SampledModel) -> tuple[Likelihood, np.ndarray, np.ndarray]:
    """Returns the likelihood without suspect readings, the first parameters and their bounds."""
    kalman, samples, guess = KalmanFilter(model), model.samples, model.equations.guess
    used = samples.valid & ~samples.suspect
    columns = np.where(used, samples.readings, np.nan).T
    spreads = np.array(
        [
            readings.spread(column) or samples.usual_width(name) or 1.0
            for name, column in zip(samples.sensors, columns, strict=True)
        ]
    )
    rounding = np.array([readings.resolution(column) for column in columns]) / np.sqrt(12)
    least = np.maximum(_LEAST_MEASUREMENT_NOISE * spreads, rounding)
    noise = np.maximum([readings.rough_noise(column) for column in columns], least)
    levels = np.arange(len(model.states))
    if model.n_own > _MOST_NOISE_LEVELS:
        levels = np.maximum(levels - model.n_own + 1, 0)
    process = np.ones(levels[-1] + 1)
    likelihood = Likelihood(
        kalman,
        Scheme(),
        _first_prior(kalman, columns),
        used,
        noise_of=len(guess) + np.append(levels, len(process) + np.arange(len(noise))),
        noise_scale=np.append(np.ptp(kalman.box, axis=0) ** 2, np.ones(len(noise))),
    )
    start = np.concatenate([guess, _FIRST_PROCESS_NOISE**2 * process, noise**2])
    signs = np.where(optimizer.in_delays(likelihood) & (guess >= 0), 0.0, -np.inf)
    return likelihood, start, np.concatenate([signs, _LEAST_PROCESS_NOISE**2 * process, least**2])


def _first_prior(kalman: KalmanFilter, columns: np.ndarray) -> Prior:
    """A state is at its first reading, if it has one, and else in the middle of its range.

    The prior is wide for the plant's states. For an estimated parameter it has the variance of a
    uniform draw from the parameter's range.
    """
    model, samples = kalman.model, kalman.samples
    deviation = np.ptp(kalman.box, axis=0)
    deviation[model.n_own :] /= np.sqrt(12)
    mean = np.tile(kalman.box.mean(axis=0), (len(samples.pieces), 1))
    for name, column in zip(samples.sensors, columns, strict=True):
        for i, piece in enumerate(samples.pieces if name in model.states else ()):
            if (known := np.flatnonzero(np.isfinite(column[piece.start : piece.stop]))).size:
                mean[i, model.states.index(name)] = column[piece[known[0]]]
    levels = [
        samples.usual_width(samples.columns[i]) or np.abs(samples.signals[:, i, 0]).max()
        for i in model.earlier_levels
    ]
    return Prior(np.pad(mean, [(0, 0), (0, len(levels))]), np.append(deviation, levels))


def _first_search(
    likelihood: Likelihood, start: np.ndarray, lowest: np.ndarray
) -> tuple[Likelihood, Optimum]:
    """Searches from the first guess, and from wherever a coarse search finds better constants."""
    model, count = likelihood.kalman.model, len(likelihood.guess)
    rows = np.concatenate(likelihood.kalman.samples.pieces)
    rows = rows[:: len(rows) // _PROBES + 1]
    x = likelihood.prior.mean[np.arange(len(rows)) % len(likelihood.prior.mean)]

    def searched(parameters: np.ndarray) -> tuple[Likelihood, Optimum]:
        scheme = model.accurate_scheme(x, rows, parameters[:count], _ROUGH_INTEGRATION_ERROR)
        own = replace(likelihood, scheme=scheme)
        own = _if_finite(with_initial_states(own, parameters), own, parameters)
        return own, maximize(own, parameters, lowest, tolerance=_ROUGH_TOLERANCE)

    best, optimum = searched(start)
    origin = start
    for index in range(_COARSE_SEARCHES):
        cost = optimum.cost
        if ((other := optimizer.coarse_search(best, origin)) != origin).any():
            own, found = searched(other)
            if found.cost < cost - optimizer.SIGNIFICANT:
                best, optimum = own, found
        if index and optimum.cost == cost:
            break
        origin = np.append(optimum.parameters[:count], start[count:])
    if not np.isfinite(optimum.cost):
        raise UserError(
            "the model gives no finite prediction along the logs, neither with the constants in "
            "the config nor with much larger or smaller ones. Check that the columns have the "
            "model's units, and that the equations are defined where the logs go."
        )
    return best, optimum


def _with_accurate_scheme(likelihood: Likelihood, parameters: np.ndarray) -> Likelihood:
    states = likelihood.innovations(parameters).states
    rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    rows, constants = rows[:: len(rows) // _PROBES + 1], parameters[: len(likelihood.guess)]
    model = likelihood.kalman.model
    scheme = model.accurate_scheme(states[rows], rows, constants, INTEGRATION_ERROR)
    return replace(likelihood, scheme=scheme)


def _if_finite(changed: Likelihood, unchanged: Likelihood, parameters: np.ndarray) -> Likelihood:
    return changed if np.isfinite(changed.costs(parameters[None])[0]) else unchanged
