"""A log's trajectories and steps, from whichever of `trajectory`, `step` and `time` it has."""

import numpy as np
import pandas as pd

from manifold_mpc.policies.logs.clock import evenly_spaced, runs_one_way

_PAUSE = 10  # sampling intervals without a row, after which a new trajectory begins


class OutOfOrder(Exception):
    """The row with this index cannot be given to a trajectory."""


def is_clock(times: np.ndarray, labels: np.ndarray) -> bool:
    """Whether a column called `time` is the time of each sample, and not a solver's run time."""
    return evenly_spaced(times) or runs_one_way(times[np.argsort(labels, kind="stable")])


def in_file_order(table: pd.DataFrame, lines: np.ndarray) -> pd.DataFrame:
    """Returns the rows of a log without a clock, with `step` and with `piece`.

    `lines` is each row's number in the file. Whatever stands between two rows, such as a comment,
    a blank line or a repeated header, may stand for missing samples, and leaves a gap in the steps.
    So do the rows of another trajectory, unless the trajectories take turns throughout.
    """
    labels, spacing = _labels(table), np.diff(lines)
    gaps = spacing > (spacing.min() if len(spacing) else 0)
    switches = np.diff(labels) != 0
    if 2 * switches.sum() <= len(switches):
        gaps |= switches
    gaps_above = pd.Series(np.append(0, np.cumsum(gaps)), index=table.index)
    strides = 1 + (gaps_above.groupby(labels).diff() > 0)
    return table.assign(piece=labels, step=strides.groupby(labels).cumsum() - 1)


def row_before(trajectory: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Returns the place of the row that is one step before each row, or -1 if there is none."""
    order, before = np.lexsort((step, trajectory)), np.full(len(step), -1)
    follows = (np.diff(trajectory[order]) == 0) & (np.diff(step[order]) == 1)
    before[order[1:][follows]] = order[:-1][follows]
    return before


def _labels(table: pd.DataFrame) -> np.ndarray:
    labelled = "trajectory" in table
    return pd.factorize(table["trajectory"])[0] if labelled else np.zeros(len(table), int)


def arrange(table: pd.DataFrame, clock: np.ndarray, counted: bool) -> pd.DataFrame:
    """Returns the rows, oldest first if they were newest first, with `step` and `piece`.

    `clock` is the steps if `counted`, else the times. A piece is one unbroken run: a label under
    `trajectory` has several if its clock starts again, as where two files were joined.
    """
    labelled, labels = "trajectory" in table, _labels(table)
    if np.sign(pd.Series(clock).groupby(labels).diff()).sum() < 0:
        table, clock = table[::-1], clock[::-1]
        labels = pd.factorize(labels[::-1])[0]
    piece, step = np.zeros((2, len(table)), int)
    pieces = 0
    for rows in pd.Series(clock).groupby(labels).indices.values():
        found = _pieces(clock[rows], counted, labelled)
        if found is None:
            raise OutOfOrder(table.index[rows[1:][np.diff(clock[rows]) <= 0][-1]])
        order, begins = found
        rows = rows[order]
        if counted:
            step[rows] = clock[rows]
        else:
            begins, step[rows] = _steps(clock[rows], begins, labelled)
        piece[rows] = pieces + np.cumsum(begins) - 1
        pieces += begins.sum()
    return table.assign(piece=pd.factorize(piece)[0], step=step)


def _pieces(
    clock: np.ndarray, counted: bool, labelled: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """The order of one label's rows, and where in it a piece begins. None if that is unknown."""
    changes = np.diff(clock)
    begins = np.append(True, changes <= 0 if counted else changes < 0)  # a coarse clock repeats
    repeats = np.unique(clock, return_counts=True)[1].max()
    shuffled = repeats == 1 and (counted or evenly_spaced(clock))
    if not (shuffled and (labelled or 4 * begins.sum() > len(clock))) and (
        begins.sum() <= max(repeats, len(clock) / 4)
    ):
        return np.arange(len(clock)), begins
    if repeats == 1 or labelled:
        return np.argsort(clock, kind="stable"), np.arange(len(clock)) == 0
    return None


def _steps(times: np.ndarray, begins: np.ndarray, labelled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Missing samples leave a gap in the steps, so that no history reaches across them."""
    changes = np.diff(times, prepend=times[0])
    inside = changes[~begins & (changes > 0)]
    intervals = changes / (np.median(inside) if len(inside) else 1.0)
    begins = begins | ((intervals > _PAUSE) & (not labelled))
    total = np.cumsum(np.where(begins, 0, np.clip(np.floor(intervals + 0.25), 1, 1e9)))
    return begins, total - np.maximum.accumulate(np.where(begins, total, 0))
