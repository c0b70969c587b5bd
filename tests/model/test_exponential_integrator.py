"""The integrator of large plants in training, against SciPy."""

import numpy as np
import pytest
from helpers import mpc_of, rod
from scipy.integrate import solve_ivp

from manifold_mpc.model.integrators.exponential import ExponentialIntegrator


def test_a_large_plants_step_and_its_adjoint():
    mpc, rng = mpc_of(rod(20, horizon=2)), np.random.default_rng(0)
    x, p, _ = map(np.ascontiguousarray, mpc.model.split(mpc.model.draw(rng, 8)))
    u, integrator = rng.random((8, 2)), ExponentialIntegrator(mpc.model, mpc.scaling)

    def truth(x, u):
        def rate(_, t):
            return mpc.model.dynamics(t, u, p[0]).full().ravel()

        return solve_ivp(rate, (0, 0.1), x, rtol=1e-10, atol=1e-12).y[:, -1]

    (after, kept), cotangent = integrator(x, u, p), rng.standard_normal(x.shape)
    assert after[0] == pytest.approx(truth(x[0], u[0]), abs=1e-3)
    (at_x, at_u), dx, du = integrator.adjoint(kept, u, p, cotangent), rng.random(20), rng.random(2)
    change = truth(x[0] + 1e-4 * dx, u[0] + 1e-4 * du) - truth(x[0], u[0])
    assert at_x[0] @ dx + at_u[0] @ du == pytest.approx(cotangent[0] @ change / 1e-4, abs=0.01)
