"""The checks across the keys of a system."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from manifold_mpc.config.language import expressions
from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.problem import Linear
from manifold_mpc.config.sampling import Choice, History, observed
from manifold_mpc.errors import ConfigError, Key, unknown

if TYPE_CHECKING:
    from manifold_mpc.config.system import System

MAX_POLICIES = 5_000_000
MAX_UNKNOWNS = 50_000
_COLUMNS = ("trajectory", "step", "split", "cost", "status", "iterations", "history_length")


def check(system: System) -> None:
    _check_names(system)
    _check_definitions(system)
    _check_carried(system)
    if system.has_model:
        _check_model(system)
        _check_cost(system)
        _check_size(system)
        _check_moves(system)
    elif system.data is None:
        raise ConfigError((), "give a model (`ode`, `next` or `linear`), or policies as `data`.")
    _check_parametrizations(system)
    _check_tests(system)
    _check_output_feedback(system)
    _check_starts(system)


def require_known(key: Key, what: str, names: Iterable[str], valid: Collection[str]) -> None:
    for name in names:
        if name not in valid:
            raise ConfigError(key, unknown(what, name, valid))


def require_distinct(key: Key, names: Iterable[str | int]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise ConfigError(key, f"{name!r} is listed twice. Remove one.")
        seen.add(name)


def _check_names(system: System) -> None:
    owner: dict[str, str] = {}
    made = re.compile(rf"(?:{'|'.join(system.inputs)})_(?:[0-9]+|previous)")
    for section in ("states", "inputs", "references", "parameters", "define"):
        for name in getattr(system, section):
            if name in owner:
                raise ConfigError(
                    (section, name), f"`{owner[name]}` has this name too. Rename one."
                )
            is_column = section not in ("inputs", "define")
            if is_column and (name in _COLUMNS or made.fullmatch(name)):
                raise ConfigError(
                    (section, name), "policies.csv has another column of this name. Rename it."
                )
            owner[name] = section


def _check_definitions(system: System) -> None:
    graph = {k: expressions.names(expressions.parse(text)) for k, text in system.define.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise ConfigError(
            ("define", cycle[0]), f"circular definition: {' -> '.join(cycle)}. Break the circle."
        ) from None


def _check_carried(system: System) -> None:
    written = {
        name: section
        for section in ("states", "inputs", "references", "parameters", "define")
        for name in getattr(system, section)
    }
    for name in sorted({*system.carried, *system.given} - system.signals.keys()):
        if name in written:
            raise ConfigError(
                (written[name], name), "a `delay` or a `preview` needs this name. Rename it."
            )


def _check_moves(system: System) -> None:
    horizon = system.horizon or 0
    if system.control_horizon and system.blocks:
        raise ConfigError(("blocks",), "`control_horizon` is given too. Keep one of the two.")
    if (system.control_horizon or 0) > horizon:
        raise ConfigError(("control_horizon",), f"it cannot exceed the horizon, {horizon}.")
    if (total := sum(system.blocks or [])) > horizon:
        raise ConfigError(("blocks",), f"they add up to {total} steps; the horizon is {horizon}.")
    for name, entry in system.inputs.items():
        if entry.delay >= horizon:
            raise ConfigError(
                ("inputs", name, "delay"),
                f"no move would act within the horizon of {horizon}. Lengthen it. "
                "`delay` counts samples: write `0.6 / dt` for a dead time of 0.6.",
            )
        if system.depths[name] and entry.usual is None:
            raise ConfigError(
                ("inputs", name), "its past moves join x*, so it needs two bounds or `sample`."
            )
    for section in ("references", "parameters"):
        for name, signal in getattr(system, section).items():
            if signal.preview > horizon:
                raise ConfigError(
                    (section, name, "preview"), f"the MPC looks only {horizon} steps ahead."
                )


def _check_shape(key: Key, matrix: object, rows: int, columns: int, meaning: str) -> None:
    if isinstance(matrix, list) and (len(matrix), len(matrix[0])) != (rows, columns):
        raise ConfigError(
            key,
            f"the matrix is {len(matrix)} x {len(matrix[0])}, but its shape must be "
            f"{rows} x {columns} ({meaning}).",
        )


def _check_model(system: System) -> None:
    forms = [key for key in ("ode", "next", "linear") if getattr(system, key) is not None]
    if len(forms) > 1:
        raise ConfigError((forms[1],), f"`{forms[0]}` is given too. Keep one model.")
    for key in ["horizon", "cost"] + (["dt"] if forms == ["ode"] else []):
        if getattr(system, key) is None:
            raise ConfigError((key,), f"missing. A system with `{forms[0]}` needs `{key}`.")
    for section in ("states", "references", "parameters"):
        for name, variable in getattr(system, section).items():
            if variable.sample is None:
                raise ConfigError((section, name), "add `sample: [low, high]`, its usual range.")
    for name, state in system.states.items():
        if state.soft and state.bounds == (None, None):
            raise ConfigError(("states", name, "soft"), "there are no `bounds` to soften.")
    for name, entry in system.inputs.items():
        if system.previous_input and entry.usual is None:
            raise ConfigError(
                ("inputs", name), "`previous_input` needs two bounds or `sample: [low, high]`."
            )
    if system.linear:
        _check_linear(system, system.linear)
        return
    if isinstance(equations := getattr(system, forms[0]), str):
        return
    for name in equations:
        require_known((forms[0], name), "state", [name], system.states)
    for name in system.states:
        if name not in equations:
            raise ConfigError(
                (forms[0],), f"the equation for {name} is missing. Add `{name}: ...`."
            )


def _check_linear(system: System, linear: Linear) -> None:
    if linear.continuous and system.dt is None:
        raise ConfigError(("dt",), "missing. `continuous: true` needs the sampling time `dt`.")
    for key, section in zip("ABEF", ("states", "inputs", "parameters", "references"), strict=True):
        matrix, columns = getattr(linear, key), len(getattr(system, section))
        if matrix and not columns:
            raise ConfigError(
                ("linear", key),
                f"it multiplies the `{section}`, and there are none. Add them, or remove it. "
                "E is for `parameters`, and F for `references`.",
            )
        _check_shape(("linear", key), matrix, len(system.states), columns, f"states x {section}")


def _check_cost(system: System) -> None:
    cost, n_x, n_u = system.cost, len(system.states), len(system.inputs)
    if cost is None or (cost.stage, cost.Q, cost.R, cost.terminal) == (None,) * 4:
        raise ConfigError(("cost",), "empty. Give `stage`, or `Q` and `R`.")
    _check_shape(("cost", "Q"), cost.Q, n_x, n_x, "states x states")
    _check_shape(("cost", "R"), cost.R, n_u, n_u, "inputs x inputs")
    _check_shape(("cost", "terminal"), cost.terminal, n_x, n_x, "states x states")
    if cost.terminal in ("lyapunov", "riccati") and not (system.linear and cost.Q):
        raise ConfigError(
            ("cost", "terminal"),
            f"`{cost.terminal}` needs a `linear` model and `Q`. Give a matrix or an expression.",
        )


def _check_size(system: System) -> None:
    unknowns = (system.horizon or 0) * (len(system.all_states) + len(system.inputs))
    if unknowns > MAX_UNKNOWNS:
        raise ConfigError(
            ("horizon",),
            f"the problem has {unknowns:,} unknowns; the limit is {MAX_UNKNOWNS:,}. Shorten it.",
        )
    count = sum(system.sampling.starts(len(system.point)).values()) * system.sampling.length
    if system.data is None and count > MAX_POLICIES:
        raise ConfigError(
            ("sampling",),
            f"this asks for more than the limit of {MAX_POLICIES:,} policies. "
            "Use fewer trajectories or a coarser grid.",
        )


def _check_parametrizations(system: System) -> None:
    for name, view in system.parametrizations.items():
        key = ("parametrizations", name)
        require_distinct(key, observed(view))
        if isinstance(view, Choice):
            noise = view.noise if isinstance(view.noise, dict) else {}
            require_known((*key, "noise"), "candidate", noise, view.candidates)
            require_known((*key, "price"), "candidate", view.price, view.candidates)
            if system.estimates:
                raise ConfigError(
                    key, "an estimator would make these up. Remove `sensors` and `estimate`."
                )
        if isinstance(view, History):
            require_known((*key, "noise"), "measurement", view.noise, view.measure)
            if system.data is None and system.sampling.length <= view.history:
                raise ConfigError(
                    key, f"needs trajectories of more than {view.history} steps under `sampling`."
                )


def _check_tests(system: System) -> None:
    if isinstance(system.closed_loop.noise, dict):
        require_known(("closed_loop", "noise"), "state", system.closed_loop.noise, system.states)
    if system.bifurcation:
        require_known(("bifurcation", "input"), "input", [system.bifurcation.input], system.inputs)
    for name, scenario in system.scenarios.items():
        require_known(("scenarios", name, "track"), "reference", scenario.track, system.signals)
        for part, needed, optional in (
            ("start", system.states, system.past_inputs),
            ("references", system.signals, []),
        ):
            key, found = ("scenarios", name, part), getattr(scenario, part)
            require_known(key, "name", found, [*needed, *optional])
            if missing := [each for each in needed if each not in found]:
                raise ConfigError(key, f"add a value for {', '.join(missing)}.")


def _check_output_feedback(system: System) -> None:
    for key in OutputFeedbackSettings.model_fields:
        if getattr(system, key) and not system.has_model:
            raise ConfigError((key,), "it needs a model: give `ode`, `next` or `linear`.")
    for name in system.estimate:
        if name in system.define:
            raise ConfigError(
                ("estimate",), f"move {name} from `define` to `parameters`, with a `sample` range."
            )
        require_known(("estimate",), "parameter", [name], system.parameters)
        if system.parameters[name].preview:
            raise ConfigError(("estimate",), f"{name} has a `preview`, so it is known. Keep one.")
    for name in system.uncertain:
        require_known(("uncertain", name), "constant under `define`", [name], system.define)
    if system.set_point_changes and not system.references:
        raise ConfigError(("set_point_changes",), "there are no `references` to change.")


def _check_starts(system: System) -> None:
    if not (starts := system.starts):
        return
    if not system.has_model:
        raise ConfigError(("starts",), "it needs a model: give `ode`, `next` or `linear`.")
    if system.sampling.grid:
        raise ConfigError(("sampling", "grid"), "a grid fills the box. Remove it, or `starts`.")
    require_known(("starts", "states"), "state", starts.states, system.states)
    require_known(("starts", "columns"), "name", starts.columns, system.point)
    for name in starts.variables.keys() & {*system.point, *system.inputs, *system.define}:
        raise ConfigError(("starts", "variables", name), "this name is taken. Rename it.")
    for name, entry in system.inputs.items():
        if starts.warm_up and entry.usual is None:
            raise ConfigError(("inputs", name), "a `warm_up` needs two bounds or `sample` here.")
