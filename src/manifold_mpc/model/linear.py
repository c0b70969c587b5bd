"""Linear-systems theory for `linear` models: sampling, terminal costs and modes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import linalg

from manifold_mpc.config.language.tunable import probes
from manifold_mpc.config.problem import Cost, Linear
from manifold_mpc.config.variables import Input
from manifold_mpc.errors import ConfigError
from manifold_mpc.files import Record
from manifold_mpc.model.symbols import Symbols
from manifold_mpc.symbolic import riccati

_MAX_TUNABLE_STATES = 10  # of a terminal weight that is an expression, whose size grows as the cube


class PastInput(NamedTuple):
    """The value that the input of this index had `lag` samples ago."""

    input: int
    lag: int


def discrete(linear: Linear, dt: float | None) -> Linear:
    """Returns the model in discrete time, with a zero-order hold on inputs and signals."""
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


def late_input_matrix(linear: Linear, dt: float | None, inputs: Sequence[Input]) -> np.ndarray:
    """Returns the part of the sampled B that multiplies the older of two inputs that both act.

    With a delay of d + f samples, the input of d + 1 samples ago acts for the first share f of a
    sample, and that of d samples ago for the rest. A whole delay gives a column of zeros.
    """
    whole = np.array(discrete(linear, dt).B)
    late = np.zeros(whole.shape)
    for index, entry in enumerate(inputs):
        if dt and (fraction := entry.delay % 1):
            rest = np.array(discrete(linear, (1 - fraction) * dt).B)
            late[:, index] = whole[:, index] - rest[:, index]
    return late


def terminal_weight(
    linear: Linear, cost: Cost, inputs: Sequence[Input], dt: float | None
) -> tuple[np.ndarray, list[PastInput]]:
    """Returns the matrix P of the `riccati` or `lyapunov` terminal cost z'Pz.

    z holds the states, followed by the past inputs that are returned with P.
    """
    past = _past_inputs(cost, inputs)
    late, linear = late_input_matrix(linear, dt, inputs), discrete(linear, dt)
    a, b, q, r, cross = _augmented(linear, late, cost, inputs, past)
    if cost.terminal == "lyapunov":
        radius = np.abs(np.linalg.eigvals(linear.A)).max()
        if radius >= 1 - 1e-9:
            raise ConfigError(
                ("cost", "terminal"),
                f"`lyapunov` needs a stable A, but this one is unstable: it has an eigenvalue of "
                f"magnitude {radius:.4g}. Use `riccati` or a matrix.",
            )
        # SciPy solves P = A P A' + Q; the cost with zero input needs P = A' P A + Q.
        return linalg.solve_discrete_lyapunov(a.T, q), past
    try:
        return linalg.solve_discrete_are(a, b, q, r, s=cross if past else None), past
    except (np.linalg.LinAlgError, ValueError):
        raise ConfigError(
            ("cost", "terminal"),
            "the Riccati equation has no stabilizing solution. Check that B reaches every "
            "unstable mode of A and that R is positive, or give a matrix.",
        ) from None


def tunable_terminal_weights(
    symbols: Symbols, linear: Linear, cost: Cost, guess: np.ndarray, free: np.ndarray
) -> tuple[ca.SX, ca.SX]:
    """Returns `terminal_weight` in terms of the tunable constants, and its `minimized_over`.

    `guess` is its value for one tuning.
    """
    problem, inputs = symbols.problem, list(symbols.problem.inputs.values())
    if len(guess) > _MAX_TUNABLE_STATES:
        raise ConfigError(
            ("cost", "terminal"),
            f"`{cost.terminal}` follows `tunable` weights for at most {_MAX_TUNABLE_STATES} states "
            f"and past inputs, and here are {len(guess)}. Give a matrix or an expression.",
        )
    past, n_x, n_z = _past_inputs(cost, inputs), len(linear.A), len(guess)
    late = late_input_matrix(linear, problem.dt, inputs)
    a, b, *_ = _augmented(discrete(linear, problem.dt), late, cost, inputs, past)
    weight = ca.SX.zeros(n_z + len(inputs), n_z + len(inputs))
    weight[:n_x, :n_x] = symbols.matrix(cost.Q or [])
    weight[n_z:, n_z:] = symbols.matrix(cost.R) if cost.R else 0
    for index, entry in enumerate(inputs):
        if entry.step_weight:
            change = np.zeros(weight.size1())
            change[[n_z + index, n_x + past.index(PastInput(index, 1))]] = 1.0, -1.0
            weight += symbols.number(entry.step_weight) * ca.DM(np.outer(change, change))
    if cost.terminal == "lyapunov":
        b, weight = b[:, :0], weight[:n_z, :n_z]
    weight = (weight + weight.T) / 2
    whole = riccati.solution(a, b, weight, guess, symbols.tunable, probes(problem.tunable))
    if whole is None:
        raise ConfigError(
            ("cost", "terminal"),
            f"`{cost.terminal}` has no stabilizing solution for some of the `tunable` weights. "
            "Keep their ranges above zero, or give a matrix.",
        )
    return whole, riccati.minimized_over(whole, free)


def _past_inputs(cost: Cost, inputs: Sequence[Input]) -> list[PastInput]:
    """The past inputs that the cost beyond the horizon must take into account.

    Without step weights, a whole delay that all inputs share only shifts the problem in time, and
    the states suffice. So they do for any whole delays if the inputs are zero beyond the horizon.
    """
    unequal_delays = cost.terminal == "riccati" and len({each.delay for each in inputs}) > 1
    if not (unequal_delays or any(each.step_weight or each.delay % 1 for each in inputs)):
        return []
    return [
        PastInput(index, lag)
        for index, each in enumerate(inputs)
        for lag in range(1, max(math.ceil(each.delay), 1 if each.step_weight else 0) + 1)
    ]


def _augmented(
    linear: Linear, late: np.ndarray, cost: Cost, inputs: Sequence[Input], past: list[PastInput]
) -> tuple[np.ndarray, ...]:
    """A, B, Q, R and S of z+ = Az + Bu at the cost z'Qz + u'Ru + 2 z'Su, with z = (x, past)."""
    n_x, n_z = len(linear.A), len(linear.A) + len(past)
    size = n_z + len(inputs)
    # Where each input, present or past, is in (z, u).
    place = {each: n_x + k for k, each in enumerate(past)}
    place |= {PastInput(index, 0): n_z + index for index in range(len(inputs))}

    dynamics, weight = np.zeros((n_z, size)), np.zeros((size, size))
    dynamics[:n_x, :n_x], weight[:n_x, :n_x] = linear.A, cost.Q
    weight[n_z:, n_z:] = cost.R or 0.0
    for each in past:
        dynamics[place[each], place[PastInput(each.input, each.lag - 1)]] = 1.0
    for index, entry in enumerate(inputs):
        newer, older = (int(entry.delay), math.ceil(entry.delay)) if past else (0, 0)
        dynamics[:n_x, place[PastInput(index, newer)]] = (
            np.array(linear.B)[:, index] - late[:, index]
        )
        dynamics[:n_x, place[PastInput(index, older)]] += late[:, index]
        if entry.step_weight:
            change = np.zeros(size)
            change[[place[PastInput(index, 0)], place[PastInput(index, 1)]]] = 1.0, -1.0
            weight += entry.step_weight * np.outer(change, change)
    weight = (weight + weight.T) / 2
    z, u = slice(n_z), slice(n_z, None)
    return dynamics[:, z], dynamics[:, u], weight[z, z], weight[u, u], weight[z, u]


def minimized_over(weight: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Returns the matrix of z'Pz minimized over the `free` entries of z: a Schur complement."""
    coupling = weight[np.ix_(free, ~free)]
    best = linalg.pinvh(weight[np.ix_(free, free)], rtol=0) @ coupling
    return weight[np.ix_(~free, ~free)] - coupling.T @ best


def modes(linear: Linear, dt: float | None = None) -> Record:
    """Returns the discrete eigenvalues and, for a stable model, the Hankel singular values."""
    linear = discrete(linear, dt)
    a, b = np.array(linear.A), np.array(linear.B)
    eigenvalues = np.array(sorted(np.linalg.eigvals(a), key=abs, reverse=True))
    hankel: list[float] = []
    if abs(eigenvalues[0]) < 1 - 1e-9:
        controllability = linalg.solve_discrete_lyapunov(a, b @ b.T)
        observability = linalg.solve_discrete_lyapunov(a.T, np.eye(len(a)))
        hankel = sorted(
            np.sqrt(np.abs(np.linalg.eigvals(controllability @ observability))), reverse=True
        )
    return {"real": eigenvalues.real, "imaginary": eigenvalues.imag, "hankel": hankel}
