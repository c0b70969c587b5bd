"""What a loop was given and what it applied, as far as a log tells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import distance_transform_cdt, maximum_filter1d

from manifold_mpc.commissioning.logs import Log, read_log
from manifold_mpc.commissioning.replay import rounding
from manifold_mpc.commissioning.replay.tuning import ROUNDING
from manifold_mpc.config.variables import ahead
from manifold_mpc.errors import UserError, unknown
from manifold_mpc.export.c.self_test import input_ranges
from manifold_mpc.runtime.controller import Controller

_MODES = {"manual": 1.0, "auto": 0.0}  # the columns that mark manual control, and their value then


@dataclass(frozen=True)
class Signals:
    """Arrays with a row for each sample. An `_error` bounds the error of the logged value."""

    y: np.ndarray
    """The measurements. One that a logged row lacks is NaN, and one in a gap is interpolated."""
    y_guess: np.ndarray
    """The same with all interpolated, since it may be the logger that lost a reading."""
    r: np.ndarray
    """The references and known parameters, and then the tunable constants."""
    u: np.ndarray
    """The applied control inputs, interpolated where they are missing."""
    y_error: np.ndarray
    r_error: np.ndarray
    u_error: np.ndarray
    comparable: np.ndarray
    """For each input, whether it is logged, under automatic control, and with known references."""
    manual: np.ndarray
    starts: np.ndarray
    """Whether a new loop begins at the sample."""

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: np.ndarray) -> "Signals":
        """Returns some of the samples."""
        return Signals(**{name: array[rows] for name, array in vars(self).items()})

    @property
    def age(self) -> np.ndarray:
        """How many samples ago the loop began."""
        samples = np.arange(len(self))
        return samples - np.maximum.accumulate(np.where(self.starts, samples, 0))

    def perturbed(self, *, y: np.ndarray, r: np.ndarray, u: np.ndarray) -> "Signals":
        """Returns the signals with these multiples of their errors added."""
        return replace(
            self,
            y=self.y_guess + y * self.y_error,
            r=self.r + r * self.r_error,
            u=self.u + u * self.u_error,
        )


def input_spans(controller: Controller) -> np.ndarray:
    """Returns the range of each control input: that of the control law's values in its region."""
    low, high = controller.parts.interface.region
    return input_ranges(controller(np.random.default_rng(0).uniform(low, high, (500, len(low)))))


def remembered_samples(controller: Controller) -> int:
    """Returns how many samples back the history and the past control inputs in x* reach."""
    interface = controller.parts.interface
    history = interface.history["depth"] if interface.history else 0
    return max(history, interface.depth if interface.past_inputs else 0)


def read_machine_log(
    controller: Controller,
    path: Path,
    constants: Mapping[str, float],
    tune: Mapping[str, float],
    **options: Any,
) -> Log:
    """Reads the columns that a controller's loop needs. `constants` and `tune` replace some."""
    loop = controller.start()
    for name in constants.keys() - set(loop.references):
        hint = " Tuned values go under `tune`." if name in loop.tuned else ""
        raise UserError(f"set: {unknown('reference or parameter', name, loop.references)}{hint}")
    try:
        loop.tune(**tune)
    except ValueError as error:
        raise UserError(f"tune: {error}") from None
    constants, previews = {**constants, **tune}, _previews(loop.references)
    references = [name for name in loop.references if name not in (*previews, *constants)]
    required = [*loop.measurements, *references, *controller.inputs]
    optional = [n for n in (*previews, *loop.tuned, *_MODES) if n not in (*required, *constants)]
    log = read_log(path, required, optional, dt=controller.dt, **options)
    if controller.dt and log.dt != controller.dt:
        raise UserError(
            f"{path} has a row every {log.dt:.6g}, but the controller's sample time is "
            f"{controller.dt:g}. The log needs one row for each call of the loop. If it has that, "
            "give the unit of time in the heading, as in `time (ms)`."
        )
    empty = [name for name in loop.tuned if np.isnan(log.values.get(name, np.nan)).all()]
    defaults = {name: loop.tuned[name] for name in empty if name not in tune}
    log.notes.extend(f"`{n}` is taken to have its default, {v:g}." for n, v in defaults.items())
    constants |= defaults
    filled = {name: np.where(log.logged, value, np.nan) for name, value in constants.items()}
    return replace(log, values=log.values | filled)


def signals_of(controller: Controller, log: Log, spans: np.ndarray) -> tuple[Signals, list[str]]:
    """Returns the signals along a log, and notes on what was assumed. `spans` are the inputs'."""
    loop, estimator = controller.start(), controller.parts.estimator
    starts = np.zeros(len(log), bool)
    starts[[segment.start for segment in log.segments]] = True
    segments = np.cumsum(starts)
    y, u = log.matrix(loop.measurements), log.matrix(controller.inputs)
    valid = estimator.without_fault_codes(y) if estimator else y
    y_guess, y_doubt = _interpolated(valid)
    if estimator:
        y_guess = np.where(_is_due(valid, estimator.every), y_guess, np.nan)
    u_guess, u_doubt = _interpolated(u)
    given = [*loop.references, *loop.tuned]
    r, r_doubt, known, notes = _references(log, given, segments)
    widths = dict(zip(controller.variables, np.ptp(controller.parts.interface.region, axis=0)))  # noqa: B905
    y_spans = estimator.sensor_ranges if estimator else [widths[n] for n in loop.measurements]
    ranges = np.array([*y_spans, *[widths[name] for name in given], *spans])
    errors = _rounding_errors(np.hstack([valid, r, u]), ranges, n_y=y.shape[1], n_u=u.shape[1])
    y_error, r_error, u_error = np.split(errors, [y.shape[1], -u.shape[1]], axis=1)
    manual = _manual(log, own=[*loop.measurements, *given, *controller.inputs])
    if not estimator:  # x* then holds past values as they were, and a guess will not do
        lost = pd.Series(np.isnan(u).any(axis=1)).shift(fill_value=False)
        known &= ~lost.rolling(remembered_samples(controller), min_periods=0).sum().to_numpy(bool)
    signals = Signals(
        y=np.where(log.logged[:, None], y, y_guess),
        y_guess=y_guess,
        r=r,
        u=u_guess,
        y_error=y_error + y_doubt,
        r_error=r_error + r_doubt,
        u_error=u_error + u_doubt,
        comparable=np.isfinite(u) & (known & ~manual)[:, None],
        manual=manual,
        starts=starts,
    )
    return signals, notes


def _previews(references: list[str]) -> dict[str, tuple[str, int]]:
    """Returns for each preview the signal that it is of, and how far it looks ahead."""
    pairs = [(name, steps) for name in references for steps in range(1, len(references))]
    return {ahead(*pair): pair for pair in pairs if ahead(*pair) in references}


def _references(
    log: Log, names: list[str], segments: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Returns the references, their errors in gaps, the samples where they are known, and notes.

    An empty cell holds the value above it. A preview without a column is the signal's future.
    """
    r, errors = np.zeros((2, len(log), len(names)))
    known, derived, previews = np.ones(len(log), bool), [], _previews(names)
    for i, name in enumerate(names):
        is_logged = name in log.values and np.isfinite(log.values[name]).any()
        source, steps = (name, 0) if is_logged else previews[name]
        column = pd.Series(log.values[source])
        held = column.ffill().bfill().to_numpy()
        change = np.nan_to_num(abs(column.bfill().to_numpy() - held))
        future = np.minimum(np.arange(len(log)) + steps, len(log) - 1)
        r[:, i], errors[:, i] = held[future], np.where(log.logged, 0, change)[future]
        known &= (segments[future] == segments) & (future == np.arange(len(log)) + steps)
        derived += [f"`{name}`"] if steps else []
    note = f"The log has no column for {', '.join(derived)}, so later rows give the preview."
    return r, errors, known, [note] if derived else []


def _interpolated(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fills in missing values, and bounds the error of each by the changes around it."""
    filled, errors = values.copy(), np.zeros(values.shape)
    for i, column in enumerate(values.T):
        present, absent = np.flatnonzero(np.isfinite(column)), np.flatnonzero(np.isnan(column))
        if len(absent) and len(present):
            changes = abs(np.diff(column[present], prepend=column[present[0]]))
            nearby = maximum_filter1d(changes, 2 * ROUNDING.neighbours + 1)
            filled[absent, i] = np.interp(absent, present, column[present])
            distances = distance_transform_cdt(np.isnan(column))[absent]
            errors[absent, i] = np.interp(absent, present, nearby) * np.sqrt(distances)
    return filled, errors


def _is_due(readings: np.ndarray, every: np.ndarray) -> np.ndarray:
    """Whether each sensor, which is read at `every` samples, has or should have a reading."""
    samples = np.arange(len(readings))[:, None]
    last = np.maximum.accumulate(np.where(np.isfinite(readings), samples, -1))
    return (last >= 0) & ((samples - last) % every == 0)


def _rounding_errors(table: np.ndarray, ranges: np.ndarray, *, n_y: int, n_u: int) -> np.ndarray:
    """Bounds the rounding in columns of measurements, references and control inputs."""
    values = [rounding.distinct_values(column) for column in table.T]
    steps = np.array([rounding.decimal_step(each) for each in values])
    few = np.array([len(each) < ROUNDING.least_distinct for each in values])
    few[:n_y] = False
    few[n_y:-n_u] |= steps[n_y:-n_u] == 1  # people choose whole numbers
    steps[few] = np.minimum(steps[few], steps[~few].min())
    steps[steps > ROUNDING.coarsest_step * ranges] = 0
    for i in range(-n_u, 0):
        steps[i] = max(steps[i], rounding.converter_step(values[i], ranges[i]))
    digits = [rounding.digit_steps(*pair) for pair in zip(table.T, values, strict=True)]
    digits = [np.minimum(each, ROUNDING.coarsest_step * ranges[i]) for i, each in enumerate(digits)]
    return np.maximum(steps, np.column_stack(digits)) / 2


def _manual(log: Log, own: list[str]) -> np.ndarray:
    """Returns the samples under manual control. `own` are the names that the loop has taken."""
    for name, when_manual in _MODES.items():
        if name in log.values and name not in own:
            if np.isnan(log.values[name]).all():
                raise UserError(f"{log.path}: the column {name} must hold 1 or 0, or on or off.")
            mode = pd.Series(log.values[name]).ffill().bfill().to_numpy()
            return (mode != 0) == bool(when_manual)
    return np.zeros(len(log), bool)
