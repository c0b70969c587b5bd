"""What a config may validly say, but its author is unlikely to mean."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from manifold_mpc.config.system import System
from manifold_mpc.config.variables import earlier
from manifold_mpc.model.checks.sensor_ranges import check_sensor_ranges
from manifold_mpc.model.checks.table_ranges import missed_grids
from manifold_mpc.model.input_ranges import typical_input_ranges
from manifold_mpc.model.model import Model


def config_warnings(system: System) -> list[str]:
    """Returns the system's warnings. Each begins with its key, relative to the system.

    Pass the system as it was read: a dump of it no longer shows which keys were written.
    """
    if not system.has_model:
        return []
    model = Model(system)
    return [
        *_unused(model),
        *_idle_inputs(model),
        *_far_bounds(model),
        *_time(model),
        *_sampling(system),
        *check_sensor_ranges(model, system),
        *missed_grids(model),
    ]


def _far_bounds(model: Model) -> Iterator[str]:
    if not model.problem.previous_input:
        return
    x, p, _ = model.split(model.in_box(np.random.default_rng(0), 256))
    needed = zip(
        model.problem.inputs.items(), *typical_input_ranges(model, x, p, drawn=False), strict=True
    )
    for (name, entry), low, high in needed:
        if entry.usual and entry.usual[1] - entry.usual[0] > 30 * (high - low):
            yield (
                f"inputs.{name}: previous inputs are drawn from its bounds, which reach far beyond "
                f"the inputs that seem to be needed. Add about `sample: [{low:.2g}, {high:.2g}]`."
            )


def _unused(model: Model) -> Iterator[str]:
    problem = model.problem
    everything = ca.vertcat(
        *model.updates[: model.n_own],
        model.stage_cost,
        model.terminal_cost,
        *[row.excess for row in model.rows],
    )
    used = _variables(everything)
    for section, matrix in (("references", "F"), ("parameters", "E")):
        place = f"the model (`linear.{matrix}`)" if problem.linear else "the model"
        for name in getattr(problem, section):
            if name not in used:
                yield (
                    f"{section}.{name}: it is unused, so the controller will ignore it. Use it in "
                    f"`cost.stage`, in a constraint or in {place}, or remove it."
                )


def _idle_inputs(model: Model) -> Iterator[str]:
    """An input that a constraint ties to other variables is a slack or a balance, and is meant."""
    problem = model.problem
    acting = _variables(ca.vertcat(*model.updates[: model.n_own]))
    for row in model.rows:
        if len(tied := _variables(row.excess)) > 1:
            acting |= tied
    for name, depth in problem.depths.items():
        lags = [lag for lag in range(depth + 1) if earlier(name, lag) in acting]
        if lags and lags[0] >= model.horizon:
            yield (
                f"inputs.{name}: it acts after {lags[0]} samples, which is beyond the horizon, so "
                "the MPC cannot see its effect. Lengthen `horizon`."
            )
        if not lags:
            cause = "its column of `linear.B` is zero" if problem.linear else "no equation uses it"
            yield (
                f"inputs.{name}: it affects no state, as {cause}. Correct the model, or remove "
                "the input."
            )


def _variables(value: ca.SX) -> set[str]:
    return {symbol.name() for symbol in ca.symvar(value)}


def _time(model: Model) -> Iterator[str]:
    problem, linear = model.problem, model.problem.linear
    if problem.dt is None:
        return
    if linear and linear.continuous is None and not _looks_sampled(np.array(linear.A)):
        yield (
            "linear: A and B are read as discrete, x+ = A x + B u, and `dt` does not change them. "
            "If they mean dx/dt = A x + B u, add `continuous: true` under `linear`. "
            "If they are discrete, add `continuous: false`."
        )
    if "dt" in problem.define and model.scope["dt"].is_constant():
        defined = float(model.scope["dt"])
        if not np.isclose(defined, problem.dt, rtol=1e-6, atol=0):
            yield (
                f"define.dt: expressions use this {defined:g}, but the sampling time is "
                f"{problem.dt:g}. Remove it here, and they use the sampling time."
            )


def _looks_sampled(a: np.ndarray) -> bool:
    """Sampling puts the slow modes near 1 and the fast ones near 0.

    In continuous time stable modes are negative, and a row such as `angle' = speed` has a zero on
    the diagonal.
    """
    eigenvalues = np.linalg.eigvals(a)
    return bool(
        abs(eigenvalues - 1).min() < 0.35
        and abs(eigenvalues).max() < 2
        and eigenvalues.real.min() > -1e-4
        and not ((np.diag(a) == 0) & a.any(axis=1)).any()
    )


def _sampling(system: System) -> Iterator[str]:
    sampling = system.sampling
    if sampling.grid and "trajectories" in sampling.model_fields_set and not system.files:
        yield "sampling.trajectories: ignored, because `grid` is given too. Keep one of the two."
