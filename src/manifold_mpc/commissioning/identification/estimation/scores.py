"""How well a fitted model predicts, on the data of the fit and on data that it has not seen."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from manifold_mpc.commissioning.identification.estimation.fitting import TOLERANCE, Fit
from manifold_mpc.commissioning.identification.estimation.likelihood import Likelihood
from manifold_mpc.commissioning.identification.estimation.optimizer import maximize
from manifold_mpc.symbolic.batch import batch

HELD_OUT = 0.25  # the share of each log, at its end
_LARGEST_GROWTH = 10.0  # of an unstable plant's error over the span of a prediction
_LONGEST_SPAN = 200  # samples


@dataclass(frozen=True)
class Score:
    """A sensor's root-mean-square prediction errors, in its own unit.

    The last quarter of each log is held out, and the constants are fitted to the rest.

    Attributes
    ----------
    one_step, one_step_held_out : float
        The error one sample ahead, on the rest and on the held-out data.
    ahead, ahead_held_out : float
        The same, `Identification.span` samples ahead.
    first_guess_held_out : float
        `ahead_held_out` with the constants that the config has.
    """

    one_step: float
    one_step_held_out: float
    ahead: float
    ahead_held_out: float
    first_guess_held_out: float


@dataclass(frozen=True)
class Validation:
    """The scores of a fit, and the predictions for its plots, as (samples, sensors)."""

    span: int
    """The number of samples over which the model predicts without readings."""
    held_out: np.ndarray
    scores: dict[str, Score]
    fitted: np.ndarray
    first_guess: np.ndarray
    residuals: np.ndarray
    """The one-step errors of the final fit, in standard deviations."""


def validate(fit: Fit) -> Validation:
    """Fits again without the end of each log, and scores the predictions there."""
    likelihood, parameters = fit.likelihood, fit.optimum.parameters
    samples, guess = likelihood.kalman.samples, likelihood.guess
    held_out = np.zeros(len(samples.readings), bool)
    for index in {each.log for each in samples.stretches}:
        rows = np.r_[tuple(each.rows for each in samples.stretches if each.log == index)]
        held_out[rows[round((1 - HELD_OUT) * len(rows)) :]] = True
    training = replace(likelihood, held_out=held_out)
    trained = maximize(training, parameters, fit.lowest, tolerance=TOLERANCE).parameters
    span = _span(likelihood, parameters)
    first_guess = _predictions(likelihood, np.append(guess, parameters[len(guess) :]), span)
    one_step, ahead = (samples.readings - _predictions(likelihood, trained, n) for n in (1, span))
    guessed = samples.readings - first_guess
    seen, unseen = training.counted, likelihood.counted & held_out[:, None]
    # Where there is no prediction yet, neither model is scored.
    parts = [
        (one_step, seen & np.isfinite(one_step)),
        (one_step, unseen & np.isfinite(one_step)),
        (ahead, seen & np.isfinite(ahead)),
        (ahead, unseen & np.isfinite(ahead)),
        (np.nan_to_num(guessed, nan=np.inf), unseen & np.isfinite(ahead)),
    ]
    table = [np.sqrt(np.sum(errors**2, axis=0, where=rows) / rows.sum(0)) for errors, rows in parts]
    residuals = likelihood.innovations(parameters).normalized[:, 0]
    return Validation(
        span=span,
        held_out=held_out,
        scores={
            name: Score(*row)
            for name, row in zip(samples.sensors, np.transpose(table).tolist(), strict=True)
        },
        fitted=_predictions(likelihood, parameters, span),
        first_guess=first_guess,
        residuals=np.where(likelihood.counted, residuals, np.nan),
    )


def _predictions(likelihood: Likelihood, parameters: np.ndarray, span: int) -> np.ndarray:
    """Returns the prediction of each reading from the estimate `span` samples earlier.

    Predictions are shorter near the beginning of a piece, where the estimate is still settling.
    """
    model, samples = likelihood.kalman.model, likelihood.kalman.samples
    states, step = likelihood.innovations(parameters).states, model.step(likelihood.scheme)
    rows = np.concatenate(samples.pieces)
    known = [
        piece.start + max(int(np.argmax(likelihood.counted[piece].any(axis=1))) - 1, 0)
        for piece in samples.pieces
    ]
    lengths = np.array([len(piece) for piece in samples.pieces])
    settled = known + np.minimum(span, lengths // 10)
    earliest = np.clip(rows - 1, np.repeat(known, lengths), np.repeat(settled, lengths))
    rows, earliest = rows[rows > earliest], earliest[rows > earliest]
    settings = model.settings(parameters[: len(likelihood.guess)], rows)
    x = states[np.maximum(rows - span, earliest)]
    for back in range(span, 0, -1):
        following = step(x, model.signals(np.maximum(rows - back, earliest), settings), settings)
        x = np.where((rows - back >= earliest)[:, None], following, x)
    predicted = np.full(samples.readings.shape, np.nan)
    predicted[rows] = model.output(x, model.signals(rows, settings), settings)
    periods = np.array([model.equations.periods.get(name, 0.0) for name in samples.sensors])
    turns = np.round((samples.readings - predicted) / np.where(periods > 0, periods, np.inf))
    return predicted + periods * np.nan_to_num(turns)


def _span(likelihood: Likelihood, parameters: np.ndarray) -> int:
    """Returns the MPC's horizon in samples of the logs, or fewer if the plant is too unstable."""
    model, states = likelihood.kalman.model, likelihood.innovations(parameters).states
    rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    rows, n = rows[:: len(rows) // 100 + 1], model.x.numel()
    settings = model.settings(parameters[: len(likelihood.guess)], rows)
    following = model.step(likelihood.scheme).function(*model.arguments)
    jacobian = batch(model.arguments, ca.vec(ca.jacobian(following, model.x)))
    matrices = jacobian(states[rows], model.signals(rows, settings), settings).reshape(-1, n, n)
    radius = np.median(np.abs(np.linalg.eigvals(np.nan_to_num(matrices))).max(axis=1))
    stable = np.log(_LARGEST_GROWTH) / np.log(max(radius, 1 + 1e-9))
    horizon = (model.equations.system.horizon or 1) * np.median(settings[:, -1])
    return max(round(min(horizon, stable, _LONGEST_SPAN)), 1)
