"""Linear-systems theory for `linear` models: sampling, terminal costs and modes."""

import numpy as np
from scipy import linalg

from manifold_mpc.config.problem import Cost, Linear
from manifold_mpc.errors import ConfigError
from manifold_mpc.files import Record


def discrete(linear: Linear, dt: float | None) -> Linear:
    """The model in discrete time. Inputs, parameters and references are held over a sample."""
    if not linear.continuous:
        return linear
    if dt is None:
        raise ValueError("a continuous model needs its sampling time")
    # exp([[A, I], [0, 0]] dt) holds exp(A dt) and its integral, for a singular A too.
    n = len(linear.A)
    block = np.block([[np.array(linear.A), np.eye(n)], [np.zeros((n, 2 * n))]])
    with np.errstate(all="ignore"):
        a, integral = np.hsplit(linalg.expm(block * dt)[:n], 2)
    if not np.isfinite([a, integral]).all():
        raise ConfigError(
            ("linear", "A"), f"exp(A dt) overflows at dt = {dt:g}. Check the units of A and `dt`."
        )
    held = {key: (integral @ matrix).tolist() for key in "BEF" if (matrix := getattr(linear, key))}
    return linear.model_copy(update={"A": a.tolist(), **held, "continuous": False})


def terminal_weight(linear: Linear, cost: Cost) -> np.ndarray:
    """For a model in discrete time."""
    a, b, q = np.array(linear.A), np.array(linear.B), np.array(cost.Q)
    q = (q + q.T) / 2
    if cost.terminal == "lyapunov":
        radius = np.abs(np.linalg.eigvals(a)).max()
        if radius >= 1 - 1e-9:
            raise ConfigError(
                ("cost", "terminal"),
                f"`lyapunov` needs a stable A, but this one is unstable: it has an eigenvalue of "
                f"magnitude {radius:.4g}. Use `riccati` or a matrix.",
            )
        # SciPy solves P = A P A' + Q; the cost of coasting needs P = A' P A + Q.
        return linalg.solve_discrete_lyapunov(a.T, q)
    r = np.array(cost.R) if cost.R else np.zeros((b.shape[1],) * 2)
    try:
        return linalg.solve_discrete_are(a, b, q, (r + r.T) / 2)
    except (np.linalg.LinAlgError, ValueError):
        raise ConfigError(
            ("cost", "terminal"),
            "the Riccati equation has no stabilizing solution. Check that B reaches every "
            "unstable mode of A and that R is positive, or give a matrix.",
        ) from None


def modes(linear: Linear, dt: float | None = None) -> Record:
    """Discrete eigenvalues, and if stable the Hankel singular values with every state measured."""
    linear = discrete(linear, dt)
    a, b = np.array(linear.A), np.array(linear.B)
    eigenvalues = np.array(sorted(np.linalg.eigvals(a), key=abs, reverse=True))
    hankel: list[float] = []
    if abs(eigenvalues[0]) < 1 - 1e-9:
        reach = linalg.solve_discrete_lyapunov(a, b @ b.T)
        observe = linalg.solve_discrete_lyapunov(a.T, np.eye(len(a)))
        hankel = sorted(np.sqrt(np.abs(np.linalg.eigvals(reach @ observe))), reverse=True)
    return {"real": eigenvalues.real, "imaginary": eigenvalues.imag, "hankel": hankel}
