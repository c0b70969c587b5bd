"""Evaluating the estimator's tapes near the edge of their domain, such as a root's at zero.

export/c/loop.domain.j2 is the same algorithm in C.
"""

import numpy as np

from manifold_mpc.runtime.expressions.tape import Tape

LARGEST = 1e30  # a larger value counts as an overflow, since C passes values on as floats
HALVINGS = 10  # the shortest step back into the domain is 2^-10 of the way to `interior`
DIFFERENCE = 1e-4  # of a state's range: the step of a finite difference


def interior(n: int) -> np.ndarray:
    """Returns a scaled state near the middle of the sampling box, where the model is finite.

    Its entries differ, since models tend to be singular where states are zero or equal.
    """
    return 0.05 * np.sin(np.arange(1, n + 1))


def finite(values: np.ndarray) -> np.ndarray:
    """Returns whether each row is finite and has not overflowed."""
    return (np.abs(values) < LARGEST).all(axis=-1)


def into_domain(
    tape: Tape, count: int, s: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Moves s until the tape's first `count` results are finite, and returns s and all results.

    It moves towards `interior` by doubling steps, then puts back each entry that did not have to
    move. A row stays if that does not help, as when `given` is at fault.
    """
    results = tape(s, given)
    rows = np.flatnonzero(~finite(results[:, :count]))
    if not rows.size:
        return s, results
    n = s.shape[1]
    shares = 2.0 ** np.arange(-HALVINGS, 1)
    trials = s[rows, None] + shares[:, None] * (interior(n) - s[rows, None])
    tried = tape(trials.reshape(-1, n), np.repeat(given[rows], len(shares), axis=0))
    works = finite(tried[:, :count]).reshape(len(rows), -1)
    found = works.any(axis=1)
    if not found.any():
        return s, results
    rows, moved = rows[found], trials[found, works[found].argmax(axis=1)]
    for i in range(n):
        trial = moved.copy()
        trial[:, i] = s[rows, i]
        moved = np.where(finite(tape(trial, given[rows])[:, :count])[:, None], trial, moved)
    s = s.copy()
    s[rows], results[rows] = moved, tape(moved, given[rows])
    return s, results


def linearize(
    tape: Tape, count: int, s: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns s within the tape's domain, the `count` values there, and their finite Jacobian.

    Finite differences replace a Jacobian that is not, as that of sqrt(max(h, 0)) at h <= 0.
    """
    s, results = into_domain(tape, count, s, given)
    n = s.shape[1]
    values = results[:, :count]
    jacobian = results[:, count:].reshape(len(s), count, n)
    rows = np.flatnonzero(~finite(results[:, count:]))
    if rows.size:
        steps = np.where(s[rows] > 0, -DIFFERENCE, DIFFERENCE)[:, :, None]
        beside = (s[rows, None] + steps * np.eye(n)).reshape(-1, n)
        there = tape(beside, np.repeat(given[rows], n, axis=0))[:, :count].reshape(-1, n, count)
        quotients = (there - values[rows, None]) / steps
        jacobian[rows] = np.where(np.abs(quotients) < LARGEST, quotients, 0).swapaxes(1, 2)
    return s, values, jacobian
