"""The samples of all logs in one table, as the Kalman filter reads them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from manifold_mpc.commissioning.identification.estimation import readings
from manifold_mpc.commissioning.identification.estimation.equations import Equations
from manifold_mpc.commissioning.logs import Log, read_log
from manifold_mpc.errors import UserError

_LONGEST_PIECE = 5000  # samples. The pieces of a longer segment are filtered side by side.


@dataclass(frozen=True)
class Stretch:
    """A segment of a log, and its rows in the table. The row before them is the time before it."""

    log: int
    segment: slice
    rows: slice


class Samples:
    """The logged signals and the readings, with a row for each sample of each log."""

    def __init__(self, equations: Equations, logs: Sequence[Log], sensors: list[str]) -> None:
        self.logs, self.sensors, self._equations = list(logs), sensors, equations
        self.columns = equations.columns(sensors)
        self.stretches, size = [], 0
        for index, log in enumerate(logs):
            for segment in log.segments:
                if all(np.isfinite(log.values[name][segment]).any() for name in self.columns):
                    first, size = size + 1, size + 1 + segment.stop - segment.start
                    self.stretches.append(Stretch(index, segment, slice(first, size)))
        self.ratio = np.ones(size)
        """The model's sample time over the log's."""
        self.bounds = np.zeros((size, 2), int)
        """The row before each row's stretch, and the last row of that stretch."""
        self.signals = np.zeros((size, len(self.columns), 3))
        """Each signal's value, its variance, and 1 for the time before a stretch."""
        self.readings = np.full((size, len(sensors)), np.nan)
        """Each is in the row of the state that it measured, which undoes the sensor's delay."""
        self.suspect = np.zeros(self.readings.shape, bool)
        self.valid = np.zeros(self.readings.shape, bool)
        """The readings that are there, within their range, and not of a frozen sensor."""
        self._bad_signals = dict.fromkeys(self.columns, 0)
        self.pieces: list[range] = []
        """The rows of each run of the filter, the longest first."""
        ratios = [_ratio(equations, log) for log in logs]
        for stretch in self.stretches:
            self._add(stretch, ratios[stretch.log])
        self.pieces.sort(key=len, reverse=True)

    def shifted(self, rows: np.ndarray, columns: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Returns the entries of `signals` that lie `lags` before these rows, side by side."""
        bounds = self.bounds[rows][..., None]
        places = np.clip(rows[..., None] - lags, bounds[..., 0, :], bounds[..., 1, :])
        return self.signals[places, columns].reshape(*rows.shape, 3 * len(columns))

    def usual_width(self, name: str) -> float:
        """Returns the width of the range that the config gives a variable, or else zero."""
        system = self._equations.system
        if name in system.inputs:
            return float(np.ptp(system.inputs[name].usual or 0.0))
        entry = (system.states | system.signals).get(name)
        return float(np.ptp(entry.sample)) if entry and entry.sample else 0.0

    def missing(self) -> dict[str, int]:
        """Returns the number of values that each column lacks. A slow sensor's pauses are none."""
        counts = dict.fromkeys([*self.sensors, *self.columns], 0)
        for log in self.logs:
            for name in counts.keys() & log.values.keys():
                every = self._equations.system.sensor(name).every
                due = (
                    len(log) / max(every * _ratio(self._equations, log), 1)
                    if every > 1
                    else len(log)
                )
                counts[name] += max(int(due) - int(np.isfinite(log.values[name]).sum()), 0)
        return counts

    def rejected(self, used: np.ndarray) -> dict[str, int]:
        """Returns the number of bad values in each column, given the readings that are used."""
        counts = np.sum(np.isfinite(self.readings) & ~used, axis=0).tolist()
        return dict(zip(self.sensors, counts, strict=True)) | self._bad_signals

    def _add(self, stretch: Stretch, ratio: float) -> None:
        log, rows = self.logs[stretch.log], stretch.rows
        self.ratio[rows], self.bounds[rows] = ratio, (rows.start - 1, rows.stop - 1)
        for i, name in enumerate(self.columns):
            column = log.values[name][stretch.segment]
            wild = _wild(column, self.usual_width(name))
            self._bad_signals[name] += int(wild.sum())
            self.signals[rows.start - 1 : rows.stop, i] = _bridged(np.where(wild, np.nan, column))
        for i, name in enumerate(self.sensors):
            if name not in log.values:
                continue
            sensor = self._equations.system.sensor(name)
            column = log.values[name][stretch.segment]
            if sensor.every > 1:
                column = readings.without_held_values(column, sensor.every * ratio)
            column = column[round(sensor.delay * ratio) :]
            own = slice(rows.start, rows.start + len(column))
            self.readings[own, i] = column
            self.valid[own, i] = np.isfinite(column) & ~readings.invalid(column, sensor)
            self.suspect[own, i] = bool(sensor.gate) & readings.suspect(
                np.where(self.valid[own, i], column, np.nan),
                period=self._equations.periods.get(name, 0.0),
                width=self.usual_width(name) or readings.spread(column),
            )
        count = -((rows.start - rows.stop) // _LONGEST_PIECE)
        edges = np.linspace(rows.start, rows.stop, count + 1).round().astype(int)
        self.pieces += [range(*ends) for ends in pairwise(edges.tolist())]


def read_samples(
    equations: Equations, paths: Sequence[Path], options: Mapping[str, Any]
) -> Samples:
    """Reads the logs. Each needs the signals that the model uses, and at least one measurement."""
    system, logs = equations.system, []
    for index, path in enumerate(paths):
        if not path.is_file():
            raise UserError(f"there is no log {path}.")
        if any(path.samefile(other) for other in paths[:index]):
            raise UserError(f"the log {path} is given twice, which would count it twice.")
        optional = [*equations.measurable, *system.inputs, *system.signals]
        required = equations.columns([]) or equations.measurable[:1]  # to find the header by
        log = read_log(path, required, optional, dt=system.dt, **options)
        values = {name: each for name, each in log.values.items() if np.isfinite(each).any()}
        if not values.keys() & equations.measurable:
            raise UserError(
                f"{path} has no readings. It needs a column of numbers for at least one of "
                f"{', '.join(equations.measurable)}. Give other headings as in "
                f"--columns {equations.measurable[0]}=HEADING."
            )
        logs.append(replace(log, values=values))
    sensors = [name for name in equations.measurable if any(name in log.values for log in logs)]
    if not system.sensors and {*system.states} <= {*sensors}:  # the rest follows from the states
        sensors = list(system.states)
    for log in logs:
        if absent := [name for name in equations.columns(sensors) if name not in log.values]:
            raise UserError(f"{log.path} has no values of {absent[0]}, on which a sensor depends.")
    samples = Samples(equations, logs, sensors)
    if not samples.stretches:
        raise UserError(f"no stretch of the logs has all of {', '.join(samples.columns)}.")
    return samples


def _ratio(equations: Equations, log: Log) -> float:
    """Returns the number of the log's samples in one of the model's."""
    system = equations.system
    if not (system.dt and log.dt) or system.dt == log.dt:
        return 1.0
    if not system.is_continuous:
        raise UserError(
            f"{log.path}: its sample time is {log.dt:g}, but the model is in discrete time with "
            f"dt = {system.dt:g}. Log at that rate, or write the model as an `ode`."
        )
    return system.dt / log.dt


def _wild(column: np.ndarray, width: float) -> np.ndarray:
    """Returns a mask of a signal's values that are far beyond both its range and its others."""
    scale = max(width, readings.spread(column))
    return (np.abs(column - np.nanmedian(column)) > 5 * scale) & (width > 0)


def _bridged(column: np.ndarray) -> np.ndarray:
    """Returns a signal's rows of `Samples.signals`, with its gaps interpolated.

    The variance of a missing value tells the filter how little to trust the prediction across it.
    It grows with the gap's length, since the filter takes the errors as independent.
    """
    missing = ~np.isfinite(column)
    known, steps = np.flatnonzero(~missing), np.arange(len(column))
    if not known.size:
        return np.zeros((len(column) + 1, 3))
    values, changes = np.interp(steps, known, column[known]), np.diff(column[known])
    typical = np.mean(changes**2) if changes.size else 0.0
    jump = np.pad(changes, 1)[np.searchsorted(known, steps)]
    length = readings.run_lengths(np.append(True, np.diff(missing)))
    wandering = np.minimum(length * typical, 2 * values.var())
    variance = np.where(missing, length * (jump**2 + wandering), 0.0)
    before = [values[0], min(10 * typical, values.var()), 1.0]
    return np.vstack([before, np.column_stack([values, variance, np.zeros(len(column))])])
