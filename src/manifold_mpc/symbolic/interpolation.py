"""Shape-preserving cubic interpolation on a grid, as CasADi expressions of plain arithmetic.

A curve is the monotone cubic of Fritsch and Butland, known as PCHIP. A map is a bicubic Hermite
surface whose derivatives are limited after the idea of Carlson and Fritsch. Both have continuous
first derivatives, and continue beyond the grid along their tangents.
"""

from collections.abc import Sequence
from itertools import product

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike


class Interpolant:
    """A function of one or two SX arguments that has the given `values` at the grid points."""

    def __init__(self, grids: Sequence[ArrayLike], values: ArrayLike) -> None:
        self._grids = [np.array(each, float) for each in grids]
        self.calls: list[list[ca.SX]] = []
        """The arguments of each call so far."""
        f = np.array(values, float)
        if len(self._grids) == 1:
            self._data = np.array([f, _pchip_slopes(self._grids[0], f[:, None])[:, 0]])
        else:
            f_x, f_y, f_xy = _map_derivatives(self._grids[0], self._grids[1], f)
            self._data = np.array([[f, f_y], [f_x, f_xy]])

    def __call__(self, *arguments: ca.SX) -> ca.SX:
        self.calls.append([ca.SX(each) for each in arguments])
        # An expression has no arrays to index. So the data at the corners of the arguments' cell
        # are picked by comparisons, whose derivatives are zero and cost nothing. Along each
        # argument, one corner has an even index and the other an odd one.
        axes = [_corners(grid, ca.SX(a)) for grid, a in zip(self._grids, arguments, strict=True)]
        total = ca.SX(0)
        for parities in product((0, 1), repeat=len(axes)):
            corner = [axis[parity] for axis, parity in zip(axes, parities, strict=True)]
            of_parity = tuple(slice(each, None, 2) for each in parities)
            for orders in product((0, 1), repeat=len(axes)):
                picked = ca.DM(self._data[orders][of_parity])
                weight = ca.SX(1)
                for (indicator, weights), order in zip(corner, orders, strict=True):
                    picked = picked.T @ indicator
                    weight *= weights[order]
                total += weight * picked
        return total


def _corners(grid: np.ndarray, value: ca.SX) -> list[tuple[ca.SX, tuple[ca.SX, ca.SX]]]:
    """Describes the even and the odd end of the interval that holds `value`, or is nearest to it.

    Each has an indicator among the grid points of its parity, and the weights of the function's
    value and slope there.
    """
    # Point k is an end of the interval if grid[k - 1] <= value < grid[k + 1].
    passed = ca.vertcat(1, 1, ca.DM(grid[1:-1]) <= value if len(grid) > 2 else ca.SX(0, 1), 0, 0)
    is_end = passed[:-2] - passed[2:]
    even, odd = is_end[0::2], is_end[1::2]
    start = ca.dot(ca.DM(grid[0::2]), even)
    width = ca.dot(ca.DM(grid[1::2]), odd) - start  # negative if the odd end is the lower one
    position = (value - start) / width
    before = ca.if_else(position < 0, position, 0)
    after = ca.if_else(position > 1, position - 1, 0)
    t = position - before - after
    blend = t * t * (3 - 2 * t)
    return [
        (even, (1 - blend, width * (t * (1 - t) ** 2 + before))),
        (odd, (blend, width * (t * t * (t - 1) + after))),
    ]


def _pchip_slopes(x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Returns PCHIP's slopes down each column of `f`."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    slopes = PchipInterpolator(x, f)(x, nu=1)
    # The last slope comes from evaluating a polynomial, which may round it across zero.
    slopes[-1] = np.where(slopes[-1] * (f[-1] - f[-2]) > 0, slopes[-1], 0)
    return slopes


def _map_derivatives(x: np.ndarray, y: np.ndarray, f: np.ndarray) -> list[np.ndarray]:
    """Returns f_x, f_y and f_xy at the grid points, such that monotone cells stay monotone.

    Along x, a bicubic patch is a positive blend of four cubics: its two edges, and the two inner
    rows of its Bezier net, f + k/3 f_y for the signed distance k to the opposite edge. It is
    monotone if they all are, and a cubic is if its end slopes lie between 0 and 3 times its secant.
    """
    f_x, f_y = _pchip_slopes(x, f), _pchip_slopes(y, f.T).T
    f_y = _limited_cross_slopes(x, y, f, along=f_x, across=f_y)
    f_x = _limited_cross_slopes(y, x, f.T, along=f_y.T, across=f_x.T).T
    estimate = (np.gradient(f_x, y, axis=1) + np.gradient(f_y, x, axis=0)) / 2
    f_xy = _limited_twists(x, y, f, along=f_x, across=f_y, twists=estimate)
    f_xy = _limited_twists(y, x, f.T, along=f_y.T, across=f_x.T, twists=f_xy.T).T
    return [f_x, f_y, f_xy]


def _inner_rows(y: np.ndarray, f: np.ndarray) -> list[tuple[int, slice, np.ndarray, np.ndarray]]:
    """Lists the inner Bezier rows that must rise (sign 1) or fall (sign -1) along the first axis.

    An entry has the sign, the columns of the edges beside these rows, the rows' signed distances
    k/3 from them, and a mask of the cells whose data have that sign.
    """
    rise, third = np.diff(f, axis=0), np.diff(y) / 3
    return [
        (sign, edges, distance, (sign * rise[:, :-1] >= 0) & (sign * rise[:, 1:] >= 0))
        for sign in (1, -1)
        for edges, distance in ((slice(None, -1), third), (slice(1, None), -third))
    ]


def _limited_cross_slopes(
    x: np.ndarray, y: np.ndarray, f: np.ndarray, along: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """Shrinks the slopes `across` the first axis until zero twists keep the inner rows monotone."""
    steepest = np.maximum(abs(along[:-1]), abs(along[1:]))
    slack = np.maximum(abs(np.diff(f, axis=0)) - np.diff(x)[:, None] * steepest / 3, 0)
    # By how much `across` may rise, and fall, from one grid point to the next.
    rise, fall = np.full((2, *slack.shape), np.inf)
    for sign, edges, distance, monotone in _inner_rows(y, f):
        limit = (fall if sign * distance[0] > 0 else rise)[:, edges]
        np.minimum(limit, slack[:, edges] / abs(distance), out=limit, where=monotone)

    slopes = across.copy()
    forward = [(i, i + 1, rise[i], fall[i]) for i in range(len(x) - 1)]
    backward = [(j, i, down, up) for i, j, up, down in reversed(forward)]
    for i, j, up, down in forward:  # where the sign changes, both slopes give way
        change = slopes[j] - slopes[i]
        allowed = np.where(change > 0, up, down)
        excessive = (slopes[i] * slopes[j] < 0) & (abs(change) > allowed)
        slopes[i : j + 1, excessive] *= allowed[excessive] / abs(change[excessive])
    for i, j, up, down in forward + backward:  # elsewhere the steeper one does
        slopes[j] = slopes[j].clip(np.minimum(slopes[i], 0) - down, np.maximum(slopes[i], 0) + up)
    return slopes


def _limited_twists(
    x: np.ndarray,
    y: np.ndarray,
    f: np.ndarray,
    along: np.ndarray,
    across: np.ndarray,
    twists: np.ndarray,
) -> np.ndarray:
    """Shrinks the mixed derivatives until the inner rows along the first axis are monotone."""
    twists = twists.copy()
    for sign, edges, distance, monotone in _inner_rows(y, f):
        secant = np.diff(f[:, edges] + distance * across[:, edges], axis=0) / np.diff(x)[:, None]
        for ends in (slice(None, -1), slice(1, None)):
            slope, twist = along[ends, edges], twists[ends, edges]
            inner = (sign * (slope + distance * twist)).clip(0, np.maximum(3 * sign * secant, 0))
            limited = (sign * inner - slope) / distance
            limited = limited.clip(np.minimum(twist, 0), np.maximum(twist, 0))
            twists[ends, edges] = np.where(monotone, limited, twist)
    return twists
