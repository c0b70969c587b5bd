"""Mistakes in a system that only show once its expressions are built and evaluated."""

import graphlib

import casadi as ca
import numpy as np

from manifold_mpc.config.language.expressions import names_in, reachable
from manifold_mpc.config.sampling import observed
from manifold_mpc.config.system import System
from manifold_mpc.errors import ConfigError, Key
from manifold_mpc.model.checks.observability import check_output_feedback, shifts
from manifold_mpc.model.checks.sensor_ranges import check_sensor_ranges
from manifold_mpc.model.checks.tunable import check_tunable
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model, Row
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.symbols import INDEX, Symbols


def check_system(system: System) -> None:
    """Builds the system's model, and raises ConfigError for the first mistake in it."""
    for file in system.files:
        if not file.is_file():
            raise ConfigError(
                ("data",), f"there is no file {file}. The path is relative to the config's folder."
            )
    symbols = Model(system) if system.has_model else Symbols(system)
    shown: list[tuple[Key, str]] = [
        (("parametrizations", label), name)
        for label, view in system.views.items()
        for name in observed(view)
    ]
    shown += [(("sensors", name), name) for name in system.sensors]
    for label, scenario in system.scenarios.items():
        shown += [(("scenarios", label, "track"), name) for name in scenario.track.values()]
    if system.bifurcation:
        shown.append((("bifurcation", "output"), system.bifurcation.output))
    for key, name in shown:
        symbols.observable(name, key, sees_inputs=key[0] == "sensors")
    if isinstance(symbols, Model):
        check_tunable(symbols, [each for each in shown if each[0][0] != "scenarios"])
        _check_equalities(symbols)
        _check_finite(symbols, [name for _, name in shown])
        _check_periods(symbols)
        _check_initial_states(symbols)
        for key, name in shown:
            derived = key[0] == "parametrizations" and name not in system.states
            if derived and shifts(symbols, name).size:
                raise ConfigError(key, f"{name} is different a period later. Use the state itself.")
        check_output_feedback(system, symbols)
        check_sensor_ranges(symbols, system)


def _expressions(model: Model) -> list[tuple[Key, ca.SX]]:
    """The equations first, then the constraints and the costs, each with its key in the config."""
    return [
        *model.equations.items(),
        *[(row.key, row.excess) for row in model.rows],
        (("cost", "stage"), model.stage_cost),
        (("cost", "terminal"), model.terminal_cost),
    ]


def _check_initial_states(model: Model) -> None:
    """The `sample` ranges still set each state's scale, so they must be near the truth."""
    if not model.reachable:
        return
    points, (low, high) = model.draw(np.random.default_rng(0), 32), model.box
    outside = np.maximum(low - points, points - high) / (high - low)
    for column in np.flatnonzero(np.median(outside, axis=0) > 1)[:1]:
        raise ConfigError(
            ("starts",),
            f"the initial states have {model.problem.point[column]} near "
            f"{np.median(points[:, column]):.4g}, far outside its `sample` range, "
            f"[{low[column]:g}, {high[column]:g}]. Check the units.",
        )


def _check_periods(model: Model) -> None:
    """A period later everything must be the same, but for the state's own next value."""
    if not model.periods.any():
        return
    values = _expressions(model)
    function, (x, u, p) = model.function("values", *[v for _, v in values]), Scaling(model).probes
    for i in np.flatnonzero(model.periods):
        here, there = (
            rowwise(function, x + turns * model.periods[i] * np.eye(model.n_x)[i], u, p)
            for turns in (0, 1)
        )
        change = there - here
        if not model.problem.ode:
            change[:, : model.n_x] = model.apart(there[:, : model.n_x], here[:, : model.n_x])
        same = np.abs(change) <= 1e-7 * np.ptp(here, axis=0) + 1e-11 * np.abs(here)
        for column in np.flatnonzero(~same.all(axis=0))[:1]:
            where = ".".join(map(str, values[column][0]))
            raise ConfigError(
                ("states", list(model.problem.states)[i], "period"),
                f"the problem is not periodic: `{where}` is different a period later. Use sin and "
                "cos of this state there and give the period exactly, as `2*pi`, or remove it.",
            )


def _check_equalities(model: Model) -> None:
    """Each hard equality uses up one input value, of those that act no later than it holds."""
    rows = [row for row in model.rows if row.equality and row.soft is None]
    acting = ca.vertcat(*model.updates, *[row.excess for row in rows])
    inputs = sum(ca.depends_on(acting, model.u[i]) for i in range(model.n_u))
    for steps in (model.horizon, 1):
        held = [row for row in rows for stage in range(steps) if row.holds_at(stage, model.horizon)]
        whole = steps == model.horizon
        count = len(held) if whole else _independent(model, held)
        if count > steps * inputs:
            longer = whole and sum(row.steps == "all" for row in rows) < inputs
            raise ConfigError(
                held[-1].key,
                f"too many equality constraints: {count} must hold "
                f"{'over the horizon' if whole else 'at the first step'}, but there are only "
                f"{steps * inputs} free values ({steps} step(s) of {inputs} input(s)). "
                f"{'Lengthen `horizon`, remove' if longer else 'Remove'} some, or add `soft`.",
            )


def _independent(model: Model, rows: list[Row]) -> int:
    """Returns the number of independent constraints. One on the state applies to the next state."""
    count = 0
    for on_input in (False, True):
        if excess := [row.excess for row in rows if row.on_input == on_input]:
            jacobian = ca.jacobian(ca.vertcat(*excess), ca.vertcat(model.x, model.u))
            x, p, _ = model.split(model.draw(np.random.default_rng(0), 1)[0])
            at = model.function("jacobian", ca.vec(jacobian))(
                x, np.clip(0.7, model.low, model.high), p
            )
            count += int(np.linalg.matrix_rank(np.nan_to_num(at.full().reshape(-1, len(excess)))))
    return count


def _check_finite(model: Model, shown: list[str]) -> None:
    """At random points, corners and the centre of the box of states, inputs and references."""
    problem, scaling, rng = model.problem, Scaling(model), np.random.default_rng(0)
    x, p, _ = model.split(model.box)
    u = np.clip(scaling.u_centre + np.outer([-1, 1], scaling.u_scale), model.low, model.high)
    low, high = np.hstack([x, u, p])
    corners = np.where(rng.random((256, len(low))) < 0.5, low, high)
    points = np.vstack([rng.uniform(low, high, (1024, len(low))), corners, (low + high) / 2])

    used = reachable(set(shown).union(*problem.uses().values()), problem.define)
    # Each definition comes after those that it uses, so the first to fail is the cause.
    graph = {
        name: sorted(names_in(problem.define[name])) for name in sorted(used & {*problem.define})
    }
    values: list[tuple[Key, ca.SX]] = [
        (("define", name), model.scope[name])
        for name in graphlib.TopologicalSorter(graph).static_order()
        if name in graph and not ca.depends_on(model.scope[name], INDEX)
    ]
    values += _expressions(model)
    function = model.function("values", *[value for _, value in values])
    bad = ~np.isfinite(
        rowwise(function, *np.split(points, [model.n_x, model.n_x + model.n_u], axis=1))
    )
    for column in np.flatnonzero(bad.any(axis=0))[:1]:
        key, value = values[column]
        variables = [*problem.all_states, *problem.inputs, *problem.given]
        at = zip(variables, points[bad[:, column].argmax()], strict=True)
        where = ", ".join(f"{n} = {v:.4g}" for n, v in at if ca.depends_on(value, model.scope[n]))
        raise ConfigError(
            key,
            f"the value is not finite in the sampling box, at {where or 'every point'}. Narrow "
            "the `sample` ranges, or guard the expression, as in sqrt(max(h, 1e-9)).",
        )
