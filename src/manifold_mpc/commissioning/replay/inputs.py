"""Comparing the logged control inputs with those that the controller gives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from manifold_mpc.commissioning.replay.loop import LogLoop, Run
from manifold_mpc.commissioning.replay.signals import Signals
from manifold_mpc.commissioning.replay.tuning import INPUTS
from manifold_mpc.commissioning.replay.uncertainty import (
    Uncertainty,
    memory_length,
    uncertainty_of,
)

_TYPICAL_SAMPLES = 200  # at which the tolerance is worked out in full
_SEARCH_STEPS = 3  # the error that the search leaves in an integrator
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class InputComparison:
    """The replayed run, and how its control inputs compare with the log's."""

    signals: Signals
    """With a start wherever the machine's loop seems to have started anew."""
    run: Run
    x_error: np.ndarray
    """How far the machine's x* may have been from the run's."""
    compared: np.ndarray
    """For each sample and input."""
    differs: np.ndarray
    """Where no x* within `x_error` gives the logged input."""
    mid_run: np.ndarray
    """The samples of those segments whose loop had started before the log did."""
    tolerance: float
    """The median of the accepted difference, as a share of an input's range."""
    complete: bool
    """False if there were so many differences that the later samples were left out."""


def compare_inputs(loop: LogLoop, signals: Signals) -> InputComparison:
    """Replays a log, and allows only for as much uncertainty as the log needs."""
    signals = _with_restarts(loop, signals)
    run, nowhere = loop.run(signals), np.zeros(len(signals), bool)
    compared = signals.comparable & np.isfinite(run.u)
    margin = INPUTS.tolerance * loop.spans + signals.u_error
    beyond = compared & (abs(run.u - signals.u) > margin)
    if not beyond.any():
        tolerance = _median_share(margin[compared.any(axis=1)], loop)
        exact = np.zeros(run.x.shape)
        return InputComparison(signals, run, exact, compared, beyond, nowhere, tolerance, True)
    informative = compared.any(axis=1) & _unsaturated(loop, run.x, signals.u)
    if _readings_are_exact(loop, signals, run, informative):
        signals = _without_rounding(signals)
    mid_run = _began_mid_run(loop, signals, run, informative, beyond.any(axis=1))
    if mid_run.any():
        run = loop.run(signals, _follows(loop, signals, mid_run))
    return _compare(loop, signals, run, mid_run)


def _compare(loop: LogLoop, signals: Signals, run: Run, mid_run: np.ndarray) -> InputComparison:
    """Looks for each logged input among those that the control law gives near the run's x*."""
    uncertainty = uncertainty_of(loop, signals, run, mid_run)
    if len(loop.trims):
        steps = uncertainty.search * signals.comparable.all(axis=1, keepdims=True)
        run = loop.run(signals, _follows(loop, signals, mid_run), steps)
    compared = signals.comparable & np.isfinite(run.u) & uncertainty.bounded[:, None]
    margin = INPUTS.tolerance * loop.spans + signals.u_error
    differs = compared & (abs(run.u - signals.u) > margin)
    doubtful, complete, found = np.flatnonzero(differs.any(axis=1)), True, 0
    for first in range(0, len(doubtful), _ROWS_AT_ONCE):
        rows = doubtful[first : first + _ROWS_AT_ONCE]
        if found >= INPUTS.most_differences:
            compared[rows[0] :], differs[rows[0] :], complete = False, False, False
            break
        low, high = run.u[rows].astype(float), run.u[rows].astype(float)
        for corner in _corners(run.x.shape[1]):
            u = _law_at(loop, run, uncertainty, rows, corner)
            low, high = np.fmin(low, u), np.fmax(high, u)
            logged = signals.u[rows]
            differs[rows] &= (logged < low - margin[rows]) | (logged > high + margin[rows])
            left = differs[rows].any(axis=1)
            rows, low, high = rows[left], low[left], high[left]
            if not len(rows):
                break
        found += len(rows)
    compared &= uncertainty.settled[:, None] | differs
    rows = np.flatnonzero(compared.any(axis=1))
    rows = rows[:: 1 + len(rows) // _TYPICAL_SAMPLES]
    near = [_law_at(loop, run, uncertainty, rows, each) for each in _corners(run.x.shape[1])]
    tolerance = _median_share(margin[rows] + np.ptp(near, axis=0) / 2, loop)
    return InputComparison(
        signals, run, uncertainty.x, compared, differs, mid_run, tolerance, complete
    )


def _corners(n_x: int) -> Iterator[np.ndarray]:
    for corner in np.random.default_rng(0).choice([-1.0, 1.0], (INPUTS.corners, n_x)):
        yield from (corner, -corner)


def _law_at(
    loop: LogLoop, run: Run, uncertainty: Uncertainty, rows: np.ndarray, corner: np.ndarray
) -> np.ndarray:
    """Returns the control inputs at a corner of the box of possible x* of some samples."""
    error = uncertainty.x[rows] + _SEARCH_STEPS * uncertainty.search[rows] @ loop.trims
    return loop.law(run.x[rows] + run.trim[rows] @ loop.trims + corner * error)


def _median_share(differences: np.ndarray, loop: LogLoop) -> float:
    return float(np.median(differences / loop.spans, axis=0).max()) if len(differences) else 0.0


def _unsaturated(loop: LogLoop, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Whether any input of a sample is off its bounds, so that it tells something about x*."""
    low, high = loop.controller.parts.interface.input_bounds(np.nan_to_num(x))
    near = INPUTS.tolerance * loop.spans
    return ((u > low + near) & (u < high - near)).any(axis=1)


def _follows(loop: LogLoop, signals: Signals, mid_run: np.ndarray) -> np.ndarray:
    """A loop that joins a run follows its first sample, which gives it likely past inputs."""
    return signals.manual | (signals.starts & mid_run & bool(memory_length(loop)))


def _with_restarts(loop: LogLoop, signals: Signals) -> Signals:
    """Adds a start at each end of manual control where a new loop explains the inputs better."""
    hand_overs = np.append(False, signals.manual[:-1] & ~signals.manual[1:])
    if not hand_overs.any():
        return signals
    restarted = replace(signals, starts=signals.starts | hand_overs)
    gain = np.zeros(len(signals))
    for sign, each in ((1, signals), (-1, restarted)):
        misfit = np.where(signals.comparable, abs(loop.run(each).u - signals.u) / loop.spans, 0)
        gain += sign * np.nan_to_num(misfit).sum(axis=1)
    gain[restarted.age >= INPUTS.exact_samples] = 0
    gains = np.add.reduceat(gain, first := np.flatnonzero(restarted.starts))
    starts = signals.starts.copy()
    starts[first[gains > INPUTS.tolerance]] = True
    return replace(signals, starts=starts)


def _readings_are_exact(loop: LogLoop, signals: Signals, run: Run, informative: np.ndarray) -> bool:
    """Whether round readings are those that the machine had, as from a coarse sensor."""
    rows = np.flatnonzero(informative)[: INPUTS.exact_samples]
    varied = len(np.unique(signals.u[rows], axis=0)) == INPUTS.exact_samples
    return varied and bool((abs(run.u[rows] - signals.u[rows]) <= INPUTS.exact * loop.spans).all())


def _without_rounding(signals: Signals) -> Signals:
    """Leaves the logged readings no more than the error of six digits."""
    read = np.isfinite(signals.y) & signals.comparable.any(axis=1, keepdims=True)
    six_digits = np.minimum(signals.y_error, 5e-6 * abs(signals.y))
    return replace(signals, y_error=np.where(read, six_digits, signals.y_error))


def _began_mid_run(
    loop: LogLoop, signals: Signals, run: Run, informative: np.ndarray, beyond: np.ndarray
) -> np.ndarray:
    """Marks the segments whose first inputs are not those of a new loop.

    `beyond` are the samples at which a new loop's input differs, before any allowance for rounding.
    """
    segments = np.cumsum(signals.starts) - 1
    seen = pd.Series(informative).groupby(segments).cumsum().to_numpy() - informative
    exact = (abs(run.u - signals.u) <= INPUTS.exact * loop.spans).all(axis=1)
    inexact = (seen < INPUTS.first_exact_samples) & (beyond | (informative & ~exact))
    suspects = np.intersect1d(segments[inexact], segments[(seen < INPUTS.first_samples) & beyond])
    rows = np.flatnonzero(np.isin(segments, suspects) & (signals.age < 2 * memory_length(loop)))
    if not len(rows):
        return np.zeros(len(signals), bool)
    early = signals.take(rows)
    as_new = _compare(loop, early, loop.run(early), np.zeros(len(rows), bool))
    failed = as_new.differs.any(axis=1) | (not as_new.complete)
    return np.isin(segments, segments[rows[failed]])
