"""The checks across the keys of an MPC problem."""

import graphlib
import math
import re
from collections.abc import Collection, Iterable

from manifold_mpc.config.language import expressions
from manifold_mpc.config.problem import Linear, Problem
from manifold_mpc.config.variables import MAX_CHOICES, earlier
from manifold_mpc.errors import ConfigError, Key, unknown

MAX_UNKNOWNS = 50_000
_COLUMNS = ("trajectory", "step", "split", "cost", "status", "iterations", "history_length")


def check_problem(problem: Problem) -> None:
    """Raises ConfigError if the keys of an MPC problem contradict each other."""
    _check_names(problem)
    _check_definitions(problem)
    _check_carried(problem)
    if problem.has_model:
        _check_model(problem)
        _check_cost(problem)
        _check_size(problem)
        _check_horizons(problem)
        _check_constraint_options(problem)
        _check_discrete_inputs(problem)


def require_known(key: Key, what: str, names: Iterable[str], valid: Collection[str]) -> None:
    """Raises ConfigError at `key` for the first of `names` that is not `valid`."""
    for name in names:
        if name not in valid:
            raise ConfigError(key, unknown(what, name, valid))


def require_distinct(key: Key, names: Iterable[str | int]) -> None:
    """Raises ConfigError at `key` if a name is listed twice."""
    seen = set()
    for name in names:
        if name in seen:
            raise ConfigError(key, f"{name!r} is listed twice. Remove one.")
        seen.add(name)


def _check_names(problem: Problem) -> None:
    owner: dict[str, str] = {}
    made = re.compile(rf"(?:{'|'.join(problem.inputs)})_(?:[0-9]+|previous)")
    for section in ("states", "inputs", "references", "parameters", "define"):
        for name in getattr(problem, section):
            if name in owner:
                raise ConfigError(
                    (section, name), f"this name is also used under `{owner[name]}`. Rename one."
                )
            is_column = section not in ("inputs", "define") or name in problem.tunable
            if is_column and (name in _COLUMNS or made.fullmatch(name)):
                raise ConfigError(
                    (section, name), "policies.csv has another column of this name. Rename it."
                )
            owner[name] = section


def _check_definitions(problem: Problem) -> None:
    graph = {k: expressions.names_in(text) for k, text in problem.define.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise ConfigError(
            ("define", cycle[0]), f"circular definition: {' -> '.join(cycle)}. Change one of these."
        ) from None


def _check_carried(problem: Problem) -> None:
    written = {
        name: section
        for section in ("states", "inputs", "references", "parameters", "define")
        for name in getattr(problem, section)
    }
    for name in sorted({*problem.carried, *problem.given} - problem.signals.keys()):
        if name in written:
            raise ConfigError(
                (written[name], name), "a `delay` or a `preview` needs this name. Rename it."
            )


def _check_horizons(problem: Problem) -> None:
    horizon = problem.horizon or 0
    if problem.control_horizon and problem.blocks:
        raise ConfigError(("blocks",), "`control_horizon` is given too. Keep one of the two.")
    if (problem.control_horizon or 0) > horizon:
        raise ConfigError(
            ("control_horizon",), f"the control horizon cannot exceed the horizon, {horizon}."
        )
    if (total := sum(problem.blocks or [])) > horizon:
        raise ConfigError(
            ("blocks",), f"the blocks add up to {total} steps, but the horizon is {horizon}."
        )
    for name, entry in problem.inputs.items():
        if entry.delay >= horizon:
            raise ConfigError(
                ("inputs", name, "delay"),
                f"with this delay, no input would act within the horizon of {horizon}. Lengthen "
                "the horizon. `delay` counts samples: write `0.6 / dt` for a dead time of 0.6.",
            )
        if entry.delay % 1 and not (problem.ode or (problem.linear and problem.linear.continuous)):
            whole, fraction = int(entry.delay), entry.delay % 1
            raise ConfigError(
                ("inputs", name, "delay"),
                f"a dead time of {entry.delay:.10g} samples needs a model in continuous time, as "
                "this one says nothing of what happens within a sample. Give an `ode` or a "
                "`linear` model with `continuous: true`, or round the delay. Or remove it, and "
                f"write about `{1 - fraction:.3g} * {earlier(name, whole)} + {fraction:.3g} * "
                f"{earlier(name, whole + 1)}` for {name} under `next`.",
            )
        if problem.depths[name] and entry.usual is None:
            raise ConfigError(
                ("inputs", name),
                "the past values of this input are part of x*, so it needs two bounds or `sample`.",
            )
    for section in ("references", "parameters"):
        for name, signal in getattr(problem, section).items():
            if signal.preview > horizon:
                raise ConfigError(
                    (section, name, "preview"), f"the MPC looks only {horizon} steps ahead."
                )


def _check_constraint_options(problem: Problem) -> None:
    for name, state in problem.states.items():
        for option in ("back_off", "between_samples"):
            if getattr(state, option) and state.bounds == (None, None):
                raise ConfigError(("states", name, option), "this needs `bounds` on the state.")
    for index, constraint in enumerate(problem.constraints):
        parts = expressions.parse_constraint(constraint.expression)
        for option in ("back_off", "between_samples"):
            if getattr(constraint, option) and any(part.equality for part in parts):
                raise ConfigError(
                    ("constraints", index, option),
                    "this applies only to inequalities. Write a range, as in `-1 <= x <= 1`.",
                )
        if constraint.between_samples and constraint.steps == "last":
            raise ConfigError(
                ("constraints", index, "between_samples"),
                "`steps: last` applies at one instant, the end of the horizon. Keep one key.",
            )
    keys: list[Key] = [("states", n) for n, each in problem.states.items() if each.between_samples]
    keys += [("constraints", i) for i, c in enumerate(problem.constraints) if c.between_samples]
    if keys and not problem.is_continuous:
        raise ConfigError(
            (*keys[0], "between_samples"),
            "a model in discrete time says nothing about the time between samples. Give it as an "
            "`ode` or as `linear` with `continuous: true`, or remove this key.",
        )


def _check_discrete_inputs(problem: Problem) -> None:
    counts = [len(entry.values) for entry in problem.inputs.values() if entry.values]
    if math.prod(counts) > MAX_CHOICES:
        raise ConfigError(
            ("inputs",),
            f"the `values` have {math.prod(counts):,} combinations, and the limit is "
            f"{MAX_CHOICES}. Give an input with many values `bounds` instead, or list fewer.",
        )
    if counts and problem.solver.name != "auto":
        raise ConfigError(
            ("solver", "name"),
            f"{problem.solver.name} cannot keep an input to its `values`. Remove this key.",
        )


def _check_shape(key: Key, matrix: object, rows: int, columns: int, meaning: str) -> None:
    if isinstance(matrix, list) and (len(matrix), len(matrix[0])) != (rows, columns):
        raise ConfigError(
            key,
            f"the matrix is {len(matrix)} x {len(matrix[0])}, but its shape must be "
            f"{rows} x {columns} ({meaning}).",
        )


def _check_model(problem: Problem) -> None:
    forms = [key for key in ("ode", "next", "linear") if getattr(problem, key) is not None]
    if len(forms) > 1:
        raise ConfigError((forms[1],), f"`{forms[0]}` is given too. Keep one model.")
    for key in ["horizon", "cost"] + (["dt"] if forms == ["ode"] else []):
        if getattr(problem, key) is None:
            raise ConfigError((key,), f"missing. A system with `{forms[0]}` needs `{key}`.")
    for section in ("states", "references", "parameters"):
        for name, variable in getattr(problem, section).items():
            if variable.sample is None:
                raise ConfigError(
                    (section, name),
                    "add `sample: [low, high]`, the range from which its values are drawn.",
                )
    for name, state in problem.states.items():
        if state.soft and state.bounds == (None, None):
            raise ConfigError(("states", name, "soft"), "there are no `bounds` to soften.")
    for name, entry in problem.inputs.items():
        if problem.previous_input and entry.usual is None:
            raise ConfigError(
                ("inputs", name), "`previous_input` needs two bounds or `sample: [low, high]`."
            )
    if problem.linear:
        _check_linear(problem, problem.linear)
        return
    if isinstance(equations := getattr(problem, forms[0]), str):
        return
    for name in equations:
        require_known((forms[0], name), "state", [name], problem.states)
    for name in problem.states:
        if name not in equations:
            raise ConfigError(
                (forms[0],), f"the equation for {name} is missing. Add `{name}: ...`."
            )


def _check_linear(problem: Problem, linear: Linear) -> None:
    if linear.continuous and problem.dt is None:
        raise ConfigError(("dt",), "missing. `continuous: true` needs the sampling time `dt`.")
    for key, section in zip("ABEF", ("states", "inputs", "parameters", "references"), strict=True):
        matrix, columns = getattr(linear, key), len(getattr(problem, section))
        if matrix and not columns:
            raise ConfigError(
                ("linear", key),
                f"this matrix multiplies the `{section}`, and there are none. Add them, or remove "
                "the matrix. E is for `parameters`, and F for `references`.",
            )
        _check_shape(("linear", key), matrix, len(problem.states), columns, f"states x {section}")


def _check_cost(problem: Problem) -> None:
    cost, n_x, n_u = problem.cost, len(problem.states), len(problem.inputs)
    if cost is None or (cost.stage, cost.Q, cost.R, cost.terminal) == (None,) * 4:
        raise ConfigError(("cost",), "the cost is empty. Give `stage`, or `Q` and `R`.")
    _check_shape(("cost", "Q"), cost.Q, n_x, n_x, "states x states")
    _check_shape(("cost", "R"), cost.R, n_u, n_u, "inputs x inputs")
    _check_shape(("cost", "terminal"), cost.terminal, n_x, n_x, "states x states")
    if cost.terminal in ("lyapunov", "riccati") and not (problem.linear and cost.Q):
        raise ConfigError(
            ("cost", "terminal"),
            f"`{cost.terminal}` needs a `linear` model and `Q`. Give a matrix or an expression.",
        )


def _check_size(problem: Problem) -> None:
    unknowns = (problem.horizon or 0) * (len(problem.all_states) + len(problem.inputs))
    if unknowns > MAX_UNKNOWNS:
        raise ConfigError(
            ("horizon",),
            f"the problem has {unknowns:,} unknowns, and the limit is {MAX_UNKNOWNS:,}. Shorten "
            "the horizon.",
        )
