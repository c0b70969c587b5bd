"""The solution of a discrete algebraic Riccati equation as an expression in its weights."""

import casadi as ca
import numpy as np

_MAX_DOUBLINGS = 30
_TOLERANCE = 1e-10  # of the change in one doubling, relative to the solution


def solution(
    a: np.ndarray,
    b: np.ndarray,
    weight: ca.SX,
    guess: np.ndarray,
    symbols: ca.SX,
    probes: np.ndarray,
) -> ca.SX | None:
    """Returns the P of the least cost x'Px of x+ = Ax + Bu, at a stage cost of [x, u]' W [x, u].

    The `weight` W depends on `symbols`. If B has no columns, P solves a Lyapunov equation. Each
    step of the structure-preserving doubling algorithm doubles a horizon that ends in the terminal
    weight `guess`. It takes as many steps as the slowest of the `probes`, which are rows of values
    of the symbols, and the result is None if one does not converge.
    """
    n, step = len(a), np.hstack([a, b])
    total = weight + ca.DM(step.T @ guess @ step)
    transition, gramian, change = ca.SX(ca.DM(a)), ca.SX(n, n), total[:n, :n] - ca.DM(guess)
    if b.size:
        gain = ca.solve(total[n:, n:], ca.horzcat(total[n:, :n], ca.DM(b.T)))
        transition -= ca.DM(b) @ gain[:, :n]
        gramian = ca.DM(b) @ gain[:, n:]
        change -= total[:n, n:] @ gain[:, :n]
    # In units that give the guess a diagonal of ones, since nothing below pivots.
    diagonal = np.diag(guess)
    roots = np.sqrt(np.where(diagonal > 1e-14 * diagonal.max(), diagonal, diagonal.max() or 1.0))
    units = ca.DM(np.outer(roots, roots))
    transition = transition * ca.DM(np.outer(roots, 1 / roots))
    gramian, change = gramian * units, change / units

    def at_probes(value: ca.SX) -> np.ndarray:
        function = ca.Function("probed", [symbols], [ca.densify(ca.vec(value))])
        return function.map(len(probes))(probes.T).full()

    before = at_probes(change * units + ca.DM(guess))
    for _ in range(_MAX_DOUBLINGS):
        solved = ca.solve(ca.SX.eye(n) + gramian @ change, ca.horzcat(transition, gramian))
        previous = change * units + ca.DM(guess)
        change = _symmetric(change + transition.T @ change @ solved[:, :n])
        gramian = _symmetric(gramian + transition @ solved[:, n:] @ transition.T)
        transition = transition @ solved[:, :n]
        now = at_probes(change * units + ca.DM(guess))
        if not np.isfinite(now).all():
            return None
        floor = 1e-4 * np.abs(guess).max()
        if (np.abs(now - before) <= _TOLERANCE * np.abs(now).max(axis=0, initial=floor)).all():
            return previous
        before = now
    return None


def minimized_over(weight: ca.SX, free: np.ndarray) -> ca.SX:
    """Returns the matrix of z'Pz minimized over the `free` entries of z, one after another."""
    for i in np.flatnonzero(free).tolist():
        pivot = weight[i, i]
        weight = weight - weight[:, i] @ weight[i, :] / ca.if_else(pivot > 1e-300, pivot, np.inf)
    kept = np.flatnonzero(~free).tolist()
    return weight[kept, kept]


def _symmetric(matrix: ca.SX) -> ca.SX:
    return ca.triu2symm(ca.triu(matrix))
