"""One sample of a large ODE for a batch of states, and its adjoint, by exponential integration.

The dynamics are split into a typical linear part, which a dense matrix integrates exactly however
stiff it is, and a sparse remainder, which takes steps of the second order (Cox and Matthews). No
expression is larger than the model itself.
"""

from itertools import groupby
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import expm

from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.symbolic.batch import Batch, batch

Substeps = list[tuple[np.ndarray, np.ndarray]]


class _Step(NamedTuple):
    """The functions and the transposed matrices of one substep."""

    remainder: Batch
    remainder_vjp: Batch
    decay: np.ndarray
    first: np.ndarray
    second: np.ndarray


def _matrices(linear: np.ndarray, h: float) -> list[np.ndarray]:
    """Returns the matrices of a `_Step` of length `h`."""
    n = len(linear)
    block = np.eye(3 * n, k=n)
    block[:n, :n] = h * linear
    # Entries that have all but vanished would be denormal in the products, which is slow.
    return [
        np.where(np.abs(each) > 1e-30, factor * each, 0).T.copy()
        for factor, each in zip((1, h, h), np.hsplit(expm(block)[:n], 3), strict=True)
    ]


class ExponentialIntegrator:
    """Integrates over one sample with the fewest substeps that meet the tolerance.

    It does not advance the shift-register states.
    """

    def __init__(self, model: Model, scaling: Scaling) -> None:
        x, u, p, cotangent = model.x, model.u, model.p, ca.SX.sym("cotangent", model.n_x)
        rate, probes = model.dynamics(x, u, p), scaling.at_initial_states(model)
        jacobian = ca.jacobian(rate, x)
        entries = rowwise(model.function("jacobian", *jacobian.nonzeros()), *probes)
        linear = ca.DM(jacobian.sparsity(), np.nanmedian(entries, axis=0))
        remainders = {}
        for part in model.parts:
            remainder = part.dynamics(x, u, p) - linear @ x
            vjp = ca.gradient(ca.dot(cotangent, remainder), ca.vertcat(x, u))
            remainders[id(part.dynamics)] = (
                batch([x, u, p], remainder),
                batch([x, u, p, cotangent], vjp),
            )
        truth, own = Plant(model)(*probes), slice(model.n_own)
        for count in (1, 2, 3, 4, 6, 8, 12, 16):
            self._steps: list[_Step] = []
            for key, equal in groupby(model.substeps(count), lambda each: id(each.dynamics)):
                first, *others = equal
                step = _Step(*remainders[key], *_matrices(linear.full(), model.duration(first)))
                self._steps += [step] * (1 + len(others))
            errors = np.abs(self(*probes)[0] - truth)[:, own] / (2 * scaling.x_scale[own])
            if (
                np.quantile(np.nan_to_num(errors, nan=1).max(axis=1), 0.9)
                < model.problem.integrator.tolerance
            ):
                break

    def __call__(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, Substeps]:
        """Returns the next states, and the intermediate states that `adjoint` needs."""
        substeps = []
        for step in self._steps:
            remainder = step.remainder(x, u, p)
            middle = x @ step.decay + remainder @ step.first
            substeps.append((x, middle))
            x = middle + (step.remainder(middle, u, p) - remainder) @ step.second
        return x, substeps

    def adjoint(
        self, substeps: Substeps, u: np.ndarray, p: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the gradients with respect to x and u, given that for the next state."""
        at_u, n = np.zeros(u.shape), gradient.shape[1]
        for step, (x, middle) in zip(reversed(self._steps), reversed(substeps), strict=True):
            at_remainder = gradient @ step.second.T
            later = step.remainder_vjp(middle, u, p, at_remainder)
            gradient = gradient + later[:, :n]
            earlier = step.remainder_vjp(x, u, p, gradient @ step.first.T - at_remainder)
            gradient = gradient @ step.decay.T + earlier[:, :n]
            at_u = at_u + later[:, n:] + earlier[:, n:]
        return gradient, at_u
