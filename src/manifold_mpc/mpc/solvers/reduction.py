"""A program's quadratic model at one point, with the states eliminated: a small dense QP.

Its values are the unknowns, followed by the rows that are not the model's equations. Their step is
Z [1, y], where y is the step of the inputs and, if they are free, of the slacks.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solvers.elimination import Elimination
from manifold_mpc.symbolic.calls import Call

_FLAT = 1e-9  # the curvature that every input is given, as a share of the largest
_SLACK_CURVATURE = 1e-3
_ACTIVE = 1e-7  # an interior-point method leaves smaller multipliers on inactive constraints


class Layout:
    """Records which equation defines which unknown, and the bounds of all values."""

    def __init__(self, nlp: Transcription) -> None:
        stage, row = np.nonzero(nlp.used)
        n_z, n_u = nlp.n_z, nlp.model.n_u
        initial = nlp.used.shape[1] - n_z
        local = np.select(
            [row < n_z, row < n_z + nlp.n_inner, row >= initial],
            [nlp.width + row, n_u + row, row - initial],
            -1,
        )
        self.n_w = len(nlp.lbw)
        self.others = np.flatnonzero(local < 0)
        self.value_of = stage * nlp.width + local
        """For each row: the unknown that it defines, or else its own value."""
        self.value_of[self.others] = self.n_w + np.arange(len(self.others))
        self.defining = (local >= 0).astype(float)
        self.stage = np.append(np.arange(self.n_w) // nlp.width, stage[self.others])
        self.low = np.append(nlp.lbw, nlp.lbg[self.others])
        self.high = np.append(nlp.ubw, nlp.ubg[self.others])


class Step(NamedTuple):
    """The solution of one quadratic subproblem."""

    direction: np.ndarray
    lam_bounds: np.ndarray
    """The multipliers of the values' bounds."""
    lam_g: np.ndarray
    is_feasible: bool
    """Whether it satisfies the linearized constraints, which are relaxed otherwise."""
    bias: float
    """How far the changes that made the QP convex left its solution from stationary."""


class Reduced:
    """The SQP's quadratic subproblem, at the point where `derivatives` was last called."""

    def __init__(
        self, formulations: Formulations, layout: Layout, derivatives: Call, slacks: bool
    ) -> None:
        """`derivatives` has the Jacobian's entries followed by -1. Without `slacks`, they are 0."""
        nlp = formulations.nlp
        jacobian_pattern = formulations.functions["nlp_jac_g"].sparsity_out(1)
        hessian_pattern = formulations.functions["nlp_hess_l"].sparsity_out(1)
        count = len(layout.low)
        self._layout = layout
        self._derivatives = derivatives.outputs
        self._pinned = nlp.slacks[: 0 if slacks else None]
        self._free = free = np.sort(np.append(nlp.inputs, nlp.slacks[: None if slacks else 0]))
        bounded = np.isfinite(layout.low) | np.isfinite(layout.high)
        bounded[free] = bounded[nlp.slacks] = False
        self._bounded = np.append(free, np.flatnonzero(bounded))
        self._low, self._high = layout.low[self._bounded], layout.high[self._bounded]

        rows, columns = map(np.array, jacobian_pattern.get_triplet())
        plain = np.concatenate([nlp.inputs, nlp.slacks, np.arange(layout.n_w, count)])
        entries = np.append(np.arange(len(rows)), np.full(len(plain), len(rows))) + 1
        where = np.append(layout.value_of[rows], plain), np.append(columns, plain)
        needed = 1 + np.searchsorted(layout.stage[free], layout.stage, "right")
        self._system = Elimination(
            sparse.csr_array((entries, where), (count, count)),
            self._derivatives["jac"],
            needed,
            formulations.library,
        )
        shape = layout.n_w, layout.n_w
        self._hessian = sparse.csr_array(
            (self._derivatives["hess"], hessian_pattern.row(), hessian_pattern.colind()), shape
        )
        self._hessian.data = self._derivatives["hess"]

        size = len(free)
        settings = nlp.model.problem.solver
        self._lanes = np.arange(1, size + 1)
        self._y = np.eye(self._system.z.shape[1])[0]
        self._least = np.diag(_SLACK_CURVATURE * np.isin(free, nlp.slacks))
        self._identity = np.eye(size)
        n_rows = len(self._bounded) - size
        shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(n_rows, size)}
        own = {"primal_tol": settings.tolerance / 10, "iter_limit": 100 + 10 * size}
        self._daqp = Call(ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": own}))

    def eliminate(self, values: np.ndarray) -> np.ndarray:
        """Returns Z at the point of the last derivatives."""
        z, layout = self._system.z, self._layout
        z.fill(0)
        z[layout.value_of, 0] = -self._derivatives["g"] * layout.defining
        z[self._free, self._lanes] = -1
        z[self._pinned, 0] = values[self._pinned]
        self._system.solve()
        return z

    def step(self, values: np.ndarray, multipliers: np.ndarray) -> Step | None:
        """Solves the subproblem, with relaxed constraints if need be. Returns None on a failure."""
        layout = self._layout
        size = len(self._free)
        z = self.eliminate(values)
        unknowns = z[: layout.n_w]
        gradients = self._hessian @ unknowns
        gradients[:, 0] += self._derivatives["grad"]
        model = unknowns.T.dot(gradients)[1 : size + 1]
        if not abs(model.sum()) < 1e30:
            return None
        gradient = model[:, 0]
        hessian = model[:, 1 : size + 1]
        rows = z[self._bounded]
        reached = values[self._bounded] + rows[:, 0]
        rows = rows[:, 1 : size + 1]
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
        bias = np.abs((convex - hessian).dot(y) + (shifted - gradient)).max()
        lam_bounds = np.zeros(len(values))
        r = self._system.r
        lam_bounds[self._bounded] = np.concatenate([found["lam_x"], found["lam_a"]])
        np.negative(lam_bounds, out=r)
        r[: layout.n_w] -= gradients.dot(self._y)
        self._system.solve_transposed()
        lam_bounds[self._pinned] = -r[self._pinned]
        return Step(z.dot(self._y), lam_bounds, r[layout.value_of], share == 1, bias)

    def _convex(
        self,
        hessian: np.ndarray,
        gradient: np.ndarray,
        rows: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        multipliers: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns a positive definite Hessian and its gradient.

        Curvature normal to the active constraints changes no solution that stays on them. If that
        is not enough, negative eigenvalues are mirrored.
        """
        largest = max(hessian.diagonal().max(), 1e-3)
        hessian = hessian + self._least + _FLAT * largest * self._identity
        if _is_definite(hessian):
            return hessian, gradient
        sides = multipliers[self._bounded]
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
