"""Putting the rows of a machine's log on a regular clock."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manifold_mpc.policies.logs.order import arrange

SAME_SAMPLE_TIME = 0.05  # the relative difference up to which two sample times count as one
_LONGEST_FILLED = 10  # samples
DAY = 86_400.0
_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-9: "ns",
        1e-6: "us \u00b5s \u03bcs micros",
        1e-3: "ms msec millis milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hour hours",
        DAY: "d day days",
    }.items()
    for spelling in spellings.split()
}
_MODEL_UNITS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": DAY}


@dataclass(frozen=True)
class Grid:
    """Where the rows of a log lie on its clock."""

    rows: np.ndarray
    """The indices of the rows that are kept, oldest first."""
    samples: np.ndarray
    """The sample of each of those rows."""
    beginnings: np.ndarray
    """The first sample of each segment."""
    interval: float | None
    """The mean time from one sample to the next, if any two follow each other."""

    def spread(self, column: np.ndarray, filling: float) -> np.ndarray:
        """Returns a column with an entry for each sample, and `filling` in the gaps."""
        spread = np.full(self.samples[-1] + 1, filling, column.dtype)
        spread[self.samples] = column[self.rows]
        return spread

    def interpolated(self, column: np.ndarray) -> np.ndarray:
        """Returns a column with an entry for each sample, interpolated in the gaps."""
        return np.interp(np.arange(self.samples[-1] + 1), self.samples, column[self.rows])

    def notes(self, rows_read: int) -> list[str]:
        """Returns sentences on the repeated rows and the gaps."""
        skipped = np.diff(self.samples) - 1
        counts = {
            "{:,} repeated row(s) were passed over.": rows_read - len(self.rows),
            f"{{:,}} sample(s) are missing in {np.sum(skipped > 0):,} gap(s).": skipped.sum(),
            "The log pauses, or its clock starts again, {:,} time(s).": len(self.beginnings) - 1,
        }
        return [sentence.format(count) for sentence, count in counts.items() if count]


def regular_grid(ticks: np.ndarray, columns: Sequence[np.ndarray], *, counted: bool) -> Grid:
    """Places rows by their `ticks`, which are step numbers if `counted` and else times.

    Raises OutOfOrder if the ticks give the rows no order.
    """
    if not counted:  # a time of day passes midnight
        changes = np.diff(ticks, prepend=ticks[0])
        past_midnight = (changes < -0.9 * DAY) & (changes > -DAY) & (ticks.max() < DAY)
        ticks = ticks + DAY * np.cumsum(past_midnight)
    rows = np.flatnonzero(~_repeated(ticks, columns))
    table = arrange(pd.DataFrame(index=rows), ticks[rows], counted).sort_values(["piece", "step"])
    rows, strides = table.index.to_numpy(), np.diff(table["step"])
    begins = (np.diff(table["piece"]) != 0) | (strides > _LONGEST_FILLED)
    strides[begins] = 1
    changes, interval = np.diff(ticks[rows]), None
    if (changes[~begins] > 0).any():
        # A row that came late, with the next one on time, leaves no gap.
        typical = np.median(changes[~begins & (changes > 0)])
        late = (strides[:-1] > 1) & ~begins[1:] & (changes[1:] > 0) & (changes[1:] < typical / 2)
        strides[:-1] -= late
        interval = float(changes[~begins].sum() / strides[~begins].sum())
    samples = np.append(0, np.cumsum(strides))
    return Grid(rows, samples, beginnings=samples[np.append(True, begins)], interval=interval)


def _repeated(ticks: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
    """Whether each row repeats the one before. On a coarse clock, equal rows are samples."""
    repeated = np.diff(ticks) == 0
    alike = repeated.copy()
    for column in columns:
        alike &= (column[1:] == column[:-1]) | (np.isnan(column[1:]) & np.isnan(column[:-1]))
    coarse = 4 * np.sum(repeated & ~alike) > np.sum(~repeated)
    return np.append(False, alike & (not coarse))


def in_model_unit(interval: float, unit: str, dt: float | None, notes: list[str]) -> float:
    """Converts a log's sample time to the model's unit of time, and notes any assumption.

    A model does not state that unit. It is the one in which the log has the model's sample time
    `dt`. If there is none, it is the second, or the log's own unit if that is longer.
    """
    seconds = _SECONDS.get(unit)
    if seconds is None:
        readings = {"": interval, "The log's times are taken as milliseconds.": interval / 1000}
    else:
        readings = {"": interval * min(seconds, 1.0)} | {
            f"The model's time is taken to be in {name}.": interval * seconds / length
            for name, length in (_MODEL_UNITS | {"milliseconds": 1e-3}).items()
        }
    for note, reading in readings.items():
        if dt and abs(reading / dt - 1) <= SAME_SAMPLE_TIME:
            notes += [note] if note else []
            return dt
    return readings[""]
