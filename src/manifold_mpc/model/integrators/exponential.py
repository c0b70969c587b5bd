"""One sample of a large ODE for a batch of runs, and its adjoint, by exponential integration.

The dynamics are split into their mean linear part, which a dense matrix integrates exactly however
stiff it is, and the rest, which is sparse and takes steps of the second order (Cox and Matthews).
No expression is larger than the model itself.
"""

import casadi as ca
import numpy as np
from scipy.linalg import expm

from manifold_mpc.model.model import Model, rowwise
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.symbolic.batch import batch

Kept = list[tuple[np.ndarray, np.ndarray]]


class ExponentialIntegrator:
    """Carried states do not move on in it."""

    def __init__(self, model: Model, scaling: Scaling) -> None:
        x, u, p, seed = model.x, model.u, model.p, ca.SX.sym("seed", model.n_x)
        rate, probes, n = model.dynamics(x, u, p), scaling.at_initial_states(model), model.n_x
        slopes = ca.jacobian(rate, x)
        entries = rowwise(model.function("slopes", *slopes.nonzeros()), *probes)
        linear = ca.DM(slopes.sparsity(), np.nanmedian(entries, axis=0))
        rest = rate - linear @ x
        self._rest = batch([x, u, p], rest)
        self._pulled = batch([x, u, p, seed], ca.gradient(ca.dot(seed, rest), ca.vertcat(x, u)))
        truth, own = Plant(model)(*probes), slice(model.n_own)
        for self._count in (1, 2, 3, 4, 6, 8, 12, 16):
            h, block = (model.problem.dt or 1.0) / self._count, np.eye(3 * n, k=n)
            block[:n, :n] = h * linear.full()
            matrices = np.hsplit(expm(block)[:n], 3)
            # Entries that have all but vanished would be denormal in the products, which is slow.
            self._decay, self._first, self._second = (
                np.where(np.abs(each) > 1e-30, factor * each, 0).T.copy()
                for factor, each in zip((1, h, h), matrices, strict=True)
            )
            errors = np.abs(self(*probes)[0] - truth)[:, own] / (2 * scaling.x_scale[own])
            if (
                np.quantile(np.nan_to_num(errors, nan=1).max(axis=1), 0.9)
                < model.problem.integrator.tolerance
            ):
                break

    def __call__(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, Kept]:
        kept = []
        for _ in range(self._count):
            rest = self._rest(x, u, p)
            middle = x @ self._decay + rest @ self._first
            kept.append((x, middle))
            x = middle + (self._rest(middle, u, p) - rest) @ self._second
        return x, kept

    def adjoint(
        self, kept: Kept, u: np.ndarray, p: np.ndarray, slope: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients at x and at u, from that at the result."""
        at_u, n = np.zeros(u.shape), slope.shape[1]
        for x, middle in reversed(kept):
            at_rest = slope @ self._second.T
            later = self._pulled(middle, u, p, at_rest)
            slope = slope + later[:, :n]
            earlier = self._pulled(x, u, p, slope @ self._first.T - at_rest)
            slope, at_u = (
                slope @ self._decay.T + earlier[:, :n],
                at_u + later[:, n:] + earlier[:, n:],
            )
        return slope, at_u
