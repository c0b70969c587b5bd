"""A program's quadratic model at one point, with the states eliminated: a small dense QP.

Its values are the unknowns, followed by the rows that are not the model's equations. Their step is
Z [1, y], where y is the step of the moves and, if they are free, of the slacks.
"""

from pathlib import Path

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solvers.elimination import Elimination
from manifold_mpc.symbolic.calls import Call

_FLAT = 1e-9  # the curvature that every move is given, as a share of the largest
_SLACK_CURVATURE = 1e-3
_ACTIVE = 1e-7  # a smaller multiplier is what an interior-point method leaves on an idle limit


class Layout:
    """Which row defines which unknown, and the limits of all values."""

    def __init__(self, nlp: Transcription) -> None:
        (stage, row), n_z, n_u = np.nonzero(nlp.used), nlp.n_z, nlp.model.n_u
        initial = nlp.used.shape[1] - n_z
        local = np.select(
            [row < n_z, row < n_z + nlp.n_inner, row >= initial],
            [nlp.width + row, n_u + row, row - initial],
            -1,
        )
        self.n_w, self.others = len(nlp.lbw), np.flatnonzero(local < 0)
        self.value_of = stage * nlp.width + local
        """For each row: the unknown that it defines, or else its own value."""
        self.value_of[self.others] = self.n_w + np.arange(len(self.others))
        self.defining = (local >= 0).astype(float)
        self.stage = np.append(np.arange(self.n_w) // nlp.width, stage[self.others])
        self.low = np.append(nlp.lbw, nlp.lbg[self.others])
        self.high = np.append(nlp.ubw, nlp.ubg[self.others])


class Reduced:
    def __init__(
        self,
        nlp: Transcription,
        layout: Layout,
        derivatives: Call,
        patterns: tuple[ca.Sparsity, ca.Sparsity],
        library: Path | None,
        slacks: bool,
    ) -> None:
        """`derivatives` has the Jacobian's entries followed by -1. Without `slacks`, they are 0."""
        self._layout, self._found, count = layout, derivatives.outputs, len(layout.low)
        self._pinned = nlp.slacks[: 0 if slacks else None]
        table = np.arange(nlp.width * nlp.model.horizon).reshape(-1, nlp.width)
        moves = table[:, nlp.n_z : nlp.n_z + nlp.model.n_u].ravel()
        self._free = free = np.sort(np.append(moves, nlp.slacks[: None if slacks else 0]))
        limited = np.isfinite(layout.low) | np.isfinite(layout.high)
        limited[free] = limited[nlp.slacks] = False
        self._limited = np.append(free, np.flatnonzero(limited))
        self._low, self._high = layout.low[self._limited], layout.high[self._limited]

        rows, columns = map(np.array, patterns[0].get_triplet())
        plain = np.concatenate([moves, nlp.slacks, np.arange(layout.n_w, count)])
        entries = np.append(np.arange(len(rows)), np.full(len(plain), len(rows))) + 1
        where = np.append(layout.value_of[rows], plain), np.append(columns, plain)
        needed = 1 + np.searchsorted(layout.stage[free], layout.stage, "right")
        self._system = Elimination(
            sparse.csr_array((entries, where), (count, count)), self._found["jac"], needed, library
        )
        shape = layout.n_w, layout.n_w
        self._hessian = sparse.csr_array(
            (self._found["hess"], patterns[1].row(), patterns[1].colind()), shape
        )
        self._hessian.data = self._found["hess"]

        size, settings = len(free), nlp.model.problem.solver
        self._lanes, self._y = np.arange(1, size + 1), np.eye(self._system.z.shape[1])[0]
        self._least = np.diag(_SLACK_CURVATURE * np.isin(free, nlp.slacks))
        self._identity, rest = np.eye(size), len(self._limited) - size
        shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(rest, size)}
        own = {"primal_tol": settings.tolerance / 10, "iter_limit": 100 + 10 * size}
        self._daqp = Call(ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": own}))
        self.bias = 0.0
        """How far the changes that made the last QP convex left its solution from stationary."""

    def eliminate(self, values: np.ndarray) -> np.ndarray:
        """Z, at the point of the last derivatives."""
        z, layout = self._system.z, self._layout
        z.fill(0)
        z[layout.value_of, 0] = -self._found["g"] * layout.defining
        z[self._free, self._lanes] = -1
        z[self._pinned, 0] = values[self._pinned]
        self._system.solve()
        return z

    def step(
        self, values: np.ndarray, multipliers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool] | None:
        """The step, the multipliers of the limits and of the rows, and whether it keeps all limits.

        If no step can, it goes a part of the way. None if that fails too.
        """
        z, layout, size = self.eliminate(values), self._layout, len(self._free)
        unknowns = z[: layout.n_w]
        slopes = self._hessian @ unknowns
        slopes[:, 0] += self._found["grad"]
        model = unknowns.T.dot(slopes)[1 : size + 1]
        if not abs(model.sum()) < 1e30:
            return None
        gradient, hessian, rows = model[:, 0], model[:, 1 : size + 1], z[self._limited]
        reached, rows = values[self._limited] + rows[:, 0], rows[:, 1 : size + 1]
        low, high = self._low - reached, self._high - reached
        convex, shifted = self._convex(hessian, gradient, rows, low, high, multipliers)
        self._daqp.set(h=convex.ravel(), g=shifted, a=rows[size:].ravel("F"))
        for share in (1.0, 0.3, 0.03):
            if share < 1:
                low, high = (
                    np.minimum(low, share * (self._low - reached)),
                    np.maximum(high, share * (self._high - reached)),
                )
            found = self._daqp(lbx=low[:size], ubx=high[:size], lba=low[size:], uba=high[size:])
            if self._daqp.stats()["return_status"] == 1:
                break
        else:
            return None
        y = self._y[1 : size + 1] = found["x"]
        self.bias = np.abs((convex - hessian).dot(y) + (shifted - gradient)).max()
        limits, r = np.zeros(len(values)), self._system.r
        limits[self._limited] = np.concatenate([found["lam_x"], found["lam_a"]])
        np.negative(limits, out=r)
        r[: layout.n_w] -= slopes.dot(self._y)
        self._system.solve_transposed()
        limits[self._pinned] = -r[self._pinned]
        return z.dot(self._y), limits, r[layout.value_of], share == 1

    def _convex(
        self,
        hessian: np.ndarray,
        gradient: np.ndarray,
        rows: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        multipliers: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Curvature across the active limits changes no solution that stays on them. If that is not
        enough, negative curvature is mirrored."""
        largest = max(hessian.diagonal().max(), 1e-3)
        hessian = hessian + self._least + _FLAT * largest * self._identity
        if _is_definite(hessian):
            return hessian, gradient
        sides = multipliers[self._limited]
        active = np.abs(sides) > _ACTIVE
        normals, gaps = rows[active], np.where(sides > 0, high, low)[active]
        kept = np.isfinite(gaps)
        normals, gaps = normals[kept], gaps[kept]
        weighted = normals.T * (largest / ((normals**2).sum(axis=1) + 1e-12))
        for weight in (0.1, 10.0):
            if _is_definite(stiffer := hessian + weight * weighted.dot(normals)):
                return stiffer, gradient - weight * weighted.dot(gaps)
        curvatures, directions = np.linalg.eigh(hessian)
        curvatures = np.maximum(np.abs(curvatures), _FLAT * largest)
        return (directions * curvatures).dot(directions.T), gradient


def _is_definite(matrix: np.ndarray) -> bool:
    return not lapack.dpotrf(matrix)[1]
