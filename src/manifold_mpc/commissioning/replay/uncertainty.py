"""How far the machine's x* may have been from the replayed one.

A log is rounded and has gaps, and it does not hold what the loop remembered when the log began.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from manifold_mpc.commissioning.replay.loop import LogLoop, Run
from manifold_mpc.commissioning.replay.signals import Signals, remembered_samples
from manifold_mpc.commissioning.replay.tuning import INPUTS
from manifold_mpc.runtime.estimation.estimator import INTEGRATOR_BAND, WIDEST_BAND


@dataclass(frozen=True)
class Uncertainty:
    """Bounds at each sample."""

    x: np.ndarray
    """On the error of x*, without the integrators' offsets. It is infinite if nothing is known."""
    search: np.ndarray
    """The step by which each integrator may be moved."""
    bounded: np.ndarray
    """Whether the bounds are finite, and the search has found the integrators."""
    settled: np.ndarray
    """Whether the loop has all but forgotten an unknown start."""


def memory_length(loop: LogLoop) -> int:
    """Returns for how many samples the start of a loop may affect it."""
    interface, estimator = loop.controller.parts.interface, loop.controller.parts.estimator
    if estimator:
        return interface.depth + INPUTS.settling_times * max(estimator.patience, INPUTS.late_start)
    return remembered_samples(loop.controller)


def uncertainty_of(loop: LogLoop, signals: Signals, run: Run, mid_run: np.ndarray) -> Uncertainty:
    """Bounds the errors of a run. `mid_run` marks the segments that began at an unknown state."""
    parts = loop.controller.parts
    widths = np.ptp(parts.interface.region, axis=0)
    widths = np.where(widths > 0, widths, np.inf)
    from_log = _effect_of_errors(loop, signals, run)
    from_start = _effect_of_start(loop, signals, run, mid_run)
    unsettled = (np.nan_to_num(from_start, posinf=1e100) / widths).max(axis=1)
    bounded = np.isfinite(from_start).all(axis=1)
    settled = bounded & (unsettled <= INPUTS.settled)
    if not (estimator := parts.estimator) or not len(estimator.spans):
        return Uncertainty(from_log + from_start, np.zeros(run.trim.shape), bounded, settled)
    # An integrator collects the errors of the log at its own rate.
    readings = np.where(np.isfinite(signals.y_guess), signals.y_error, 0)
    readings = maximum_filter1d(readings, INPUTS.smoothing, axis=0) @ abs(estimator.blend.T)
    errors = np.maximum(readings / estimator.spans, (from_log / widths).max(axis=1)[:, None])
    errors += np.minimum(unsettled[:, None], INTEGRATOR_BAND)
    shares = np.maximum(INPUTS.safety * errors / estimator.integrator_steps, INPUTS.least_search)
    # At an unknown start it may be anywhere in its band, and may begin to run at any time. That
    # lasts until it is reset by an error that is measured, or estimated well enough.
    age, band = signals.age[:, None], np.where(estimator.widens, WIDEST_BAND, INTEGRATOR_BAND)
    certain = estimator.blend.any(axis=1) | (unsettled[:, None] < INTEGRATOR_BAND / 2)
    resets = pd.DataFrame(certain & ~run.in_band & (run.status >= 0)[:, None] & (age > 0))
    counted = resets.groupby(np.cumsum(signals.starts)).cumsum().to_numpy()
    anywhere = mid_run[:, None] & (counted < INPUTS.late_start)
    unknown = np.maximum(band * INPUTS.search_decay**age, np.minimum(unsettled[:, None], band))
    waiting = (age < 2 * estimator.patience) * INTEGRATOR_BAND / estimator.integrator_steps
    searching = anywhere * INPUTS.first_search * unknown
    found = searching.max(axis=1) <= INPUTS.settled / 2
    shares = shares + searching + anywhere * INPUTS.first_search * waiting
    return Uncertainty(
        from_log + from_start, shares * estimator.spans, bounded & found, settled & found
    )


def _effect_of_errors(loop: LogLoop, signals: Signals, run: Run) -> np.ndarray:
    """Runs the loop on logs with constant, alternating and random errors of the largest size."""
    rng, effect = np.random.default_rng(0), np.zeros(run.x.shape)
    alternating = (-1.0) ** np.arange(len(signals))[:, None]

    def signs(like: np.ndarray, rows: int) -> np.ndarray:
        return rng.choice([-1.0, 1.0], (rows, like.shape[1]))

    # To follow is cheaper than to compute inputs, and gives the same x* once the loop has begun.
    begins = signals.starts | (np.roll(run.status, 1) < 0)
    follows = ~begins | np.isnan(run.u).any(axis=1)
    y, r, u = signals.y, signals.r, signals.u
    for perturbed in (
        {"y": np.ones(1), "r": np.ones(1), "u": -np.ones(1)},
        {"y": alternating * signs(y, 1), "r": signs(r, 1), "u": signs(u, 1)},
        {"y": signs(y, len(y)), "r": -np.ones(1), "u": signs(u, len(u))},
    ):
        other = loop.run(signals.perturbed(**perturbed), follows)
        effect = np.fmax(effect, _difference(loop, other.x, run.x))
    if loop.controller.parts.estimator:
        effect = maximum_filter1d(effect, INPUTS.smoothing, axis=0)
    return INPUTS.safety * effect


def _effect_of_start(loop: LogLoop, signals: Signals, run: Run, mid_run: np.ndarray) -> np.ndarray:
    """Compares the run with one that starts a little later."""
    interface, effect = loop.controller.parts.interface, np.zeros(run.x.shape)
    waiting = pd.Series(run.status < 0).groupby(np.cumsum(signals.starts)).cummin()
    age = signals.age - waiting.groupby(np.cumsum(signals.starts)).cumsum().to_numpy()
    rows = np.flatnonzero(mid_run & (age < memory_length(loop)) & ~waiting.to_numpy())
    if not (estimator := loop.controller.parts.estimator):
        effect[rows, interface.n_current : interface.n_observed] = np.inf
        effect[rows, interface.n_observed + interface.signals :] = np.inf
        return effect
    delay = INPUTS.late_start + interface.depth - 1
    early, age = signals.take(rows), age[rows]
    late = replace(early, starts=(age == 0) | (age == delay))
    difference = _difference(loop, loop.run(late, np.ones(len(rows), bool)).x, run.x[rows])
    # Where both forget slowly, they are closer to each other than to the machine's estimate.
    difference *= INPUTS.start_safety * np.maximum(1, age / delay)[:, None]
    given = interface.n_observed + np.setdiff1d(np.arange(interface.signals), estimator.unknown)
    difference[(age < delay) | np.isnan(difference).any(axis=1)] = np.inf
    difference[:, given] = 0
    from_the_end = pd.DataFrame(difference[::-1]).groupby(np.cumsum(age == 0)[::-1])
    effect[rows] = from_the_end.cummax().to_numpy()[::-1]
    return effect


def _difference(loop: LogLoop, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns the distance between values of x*, without whole periods."""
    difference = first - second
    if (turns := loop.controller.parts.interface.turns) is not None:
        difference -= turns[1] * np.round(difference / np.where(turns[1] > 0, turns[1], np.inf))
    return abs(difference)
