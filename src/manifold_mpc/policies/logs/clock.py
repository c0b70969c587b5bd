"""A log's time column: reading it, and recognizing one."""

import re
import warnings

import numpy as np
import pandas as pd

from manifold_mpc.errors import UserError
from manifold_mpc.tabular import numbers
from manifold_mpc.tabular.sheet import Body, Sheet


class NoTimes(UserError):
    """The column as a whole holds something else, or times in a form that is not known."""


def read_times(sheet: Sheet, body: Body, column: int, mark: str) -> np.ndarray:
    """Reads a time column. Numbers are kept, and dates and times of day become seconds."""
    readings = [numbers.values(body, column, mark)]
    if np.isnan(readings[0]).any():
        readings.append(numbers.values(body, column, "," if mark == "." else "."))
    if not any(np.isfinite(each).all() for each in readings):
        texts = pd.Series(body.texts(column), dtype=str).str.replace(
            r"(?<=:\d\d),", ".", regex=True
        )
        dates = _dates(texts)
        whole = [each for each in dates if np.isfinite(each).all()]
        orders = [np.argsort(each, kind="stable") for each in whole]
        if len(whole) > 1 and (differ := orders[0] != orders[1]).any():
            place = max(orders[0][differ.argmax()], orders[1][differ.argmax()])
            raise sheet.bad_cell(
                body.rows[place],
                column,
                f"{texts[place]!r} is ambiguous: the day or the month may come first. "
                "Write dates as 2024-02-01.",
            )
        readings += sorted(dates, key=np.ptp)  # in the same order, days are closer than months
    times = max(readings, key=lambda each: np.isfinite(each).sum())
    for place in np.flatnonzero(np.isnan(times))[:1]:
        cell = body.texts(column)[place]
        error = sheet.bad_cell(
            body.rows[place],
            column,
            f"{cell[:40]!r} is not a time such as 1.5 or 2024-02-01 12:00.",
        )
        raise NoTimes(error) if np.isnan(times).mean() > 0.5 else error
    return times


def _dates(texts: pd.Series) -> list[np.ndarray]:
    """Each way to read the column, with NaN where it does not fit."""
    if re.fullmatch(r"(\d+ days?,? )?\d+:\d\d(:\d\d)?(\.\d+)?", texts[0]):
        padded = texts.str.replace(r"^(\d+:\d\d\.\d+)$", r"0:\1", regex=True)
        padded = padded.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        return [pd.to_timedelta(padded, errors="coerce").dt.total_seconds().to_numpy()]
    ways = [{"dayfirst": True}, {"dayfirst": False}]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas says so when it has to work the format out
        dates = [
            pd.to_datetime(texts, errors="coerce", utc=True, **way)
            for way in ([{"format": "ISO8601"}] if re.match(r"\d{4}\D", texts[0]) else ways)
        ]
    return [(each - each.min()).dt.total_seconds().to_numpy() for each in dates]


def evenly_spaced(values: np.ndarray) -> bool:
    """Whether most of the distinct values, once sorted, are one interval apart."""
    gaps = np.diff(np.unique(values[np.isfinite(values)]))
    return len(gaps) > 1 and bool(np.mean(abs(gaps / np.median(gaps) - 1) < 0.2) > 0.7)


def runs_one_way(values: np.ndarray) -> bool:
    """Whether at least three of four changes from row to row have the same sign."""
    signs = np.sign(np.diff(values[np.isfinite(values)]))
    return bool(np.count_nonzero(signs) > 1 and 2 * abs(signs.sum()) >= np.count_nonzero(signs))
