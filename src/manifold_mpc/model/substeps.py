"""Explicit steps of an ODE over a part of a sampling interval, as CasADi expressions."""

import casadi as ca
import numpy as np

from manifold_mpc.model.dynamics import Dynamics, Part
from manifold_mpc.symbolic.degree import degree


def rk4(model: Dynamics, part: Part, x: ca.SX) -> ca.SX:
    """Returns the state after one classical Runge-Kutta step over a part of the interval."""
    h = model.duration(part)
    k = [part.dynamics(x, model.u, model.p)]
    for length in (h / 2, h / 2, h):
        k.append(part.dynamics(x + length * k[-1], model.u, model.p))
    return x + h / 6 * (k[0] + 2 * (k[1] + k[2]) + k[3])


def stiff_substep(model: Dynamics, part: Part) -> ca.Function:
    """Returns (x, u, p, h) -> state, by linearly implicit Euler steps extrapolated to order 3."""
    h = ca.SX.sym("h")
    x = model.x
    jacobian = ca.jacobian(part.dynamics(x, model.u, model.p), x)
    ends = []
    for count in (1, 2, 3):
        matrix = ca.SX.eye(model.n_x) - h / count * jacobian
        end = x
        for _ in range(count):
            end = end + ca.solve(matrix, h / count * part.dynamics(end, model.u, model.p))
        ends.append(end)
    end = ends[0] / 2 - 4 * ends[1] + 4.5 * ends[2]
    return ca.Function("substep", [x, model.u, model.p, h], [end], {"cse": True})


def constant_jacobian(model: Dynamics, rate: ca.SX) -> np.ndarray | None:
    """Returns the matrix A if dx/dt = `rate` has the form A x + b(u, p), and otherwise None."""
    jacobian = ca.jacobian(rate, model.x)
    if degree(jacobian, ca.vertcat(model.x, model.u, model.p)) > 0 or degree(rate, model.x) > 1:
        return None
    return ca.evalf(jacobian).full()


def exact_step(x: ca.SX, rate: ca.SX, a: np.ndarray, h: float) -> ca.SX:
    """Returns the state after the time `h`, for a `rate` whose Jacobian is the constant `a`."""
    from scipy.linalg import expm  # slow to import

    n = len(a)
    integral = expm(np.block([[a, np.eye(n)], [np.zeros((n, 2 * n))]]) * h)[:n, n:]
    return x + ca.sparsify(ca.DM(integral), 1e-15 * h) @ rate
