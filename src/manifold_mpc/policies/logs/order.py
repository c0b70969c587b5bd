"""A log's trajectories and steps, from whichever of `trajectory`, `step` and `time` it has."""

import numpy as np
import pandas as pd

from manifold_mpc.policies.logs.clock import evenly_spaced, runs_one_way

_PAUSE = 10  # sampling intervals without a row, after which a new trajectory begins


class OutOfOrder(Exception):
    """The row with this index cannot be given to a trajectory."""


def is_clock(times: np.ndarray, labels: np.ndarray) -> bool:
    """A column called `time` may as well hold how long each solve took."""
    return evenly_spaced(times) or runs_one_way(times[np.argsort(labels, kind="stable")])


def arrange(table: pd.DataFrame, clock: np.ndarray | None, counted: bool) -> pd.DataFrame:
    """The rows, oldest first if they were newest first, with `step` and with `piece`.

    `clock` is the steps if `counted`, else the times. A piece is one unbroken run: a label under
    `trajectory` has several if its clock starts again, as where two files were joined.
    """
    labelled = "trajectory" in table
    labels = pd.factorize(table["trajectory"])[0] if labelled else np.zeros(len(table), int)
    if clock is None:
        return table.assign(piece=labels, step=table.groupby(labels).cumcount())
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
