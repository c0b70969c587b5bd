"""Dynamics from a saved CasADi `Function`."""

from collections.abc import Mapping
from pathlib import Path

import casadi as ca

from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import ConfigError, Key


def equations(problem: Problem, scope: Mapping[str, ca.SX], key: Key) -> ca.SX:
    """The function's first result. Empty arguments and do-mpc's noise `_w` are passed over."""
    function = _loaded(Path(problem.function_file or ""), key)
    sizes = {i: function.numel_in(i) for i in range(function.n_in()) if function.numel_in(i)}
    sizes = {i: size for i, size in sizes.items() if function.name_in(i) != "_w"}
    if "_z" in map(function.name_in, sizes):
        raise ConfigError(key, "the model has algebraic states, `_z`. Solve for them first.")
    counts, names = list(sizes.values()), [function.name_in(i) for i in sizes]
    if not (set(counts) == {1} and set(names) <= scope.keys()):
        n_x, n_u = len(problem.states), len(problem.inputs)
        if counts[:2] != [n_x, n_u] or sum(counts[2:]) > len(problem.parameters):
            raise ConfigError(
                key,
                f"the function's arguments have the sizes {counts}. Expected the {n_x} state(s), "
                f"the {n_u} input(s), then any `parameters` ({len(problem.parameters)} here); or "
                "scalars that are named as the variables and definitions are.",
            )
        names = [*problem.states, *problem.inputs, *problem.parameters]
    values, arguments = iter(scope[name] for name in names), []
    for i in range(function.n_in()):
        column = ca.vertcat(ca.SX(0, 1), *[next(values) for _ in range(sizes.get(i, 0))])
        shape = function.size_in(i)
        arguments.append(ca.reshape(column, shape) if i in sizes else ca.SX.zeros(*shape))
    result = ca.vec(function.call(arguments)[0])
    if result.numel() != len(problem.states):
        raise ConfigError(
            key, f"the function gives {result.numel()} values for {len(problem.states)} states."
        )
    return ca.densify(result)


def _loaded(file: Path, key: Key) -> ca.Function:
    if not file.is_file():
        raise ConfigError(
            key,
            f"there is no file {file}. Give `state: expression` for each state, or the file that "
            "a CasADi `Function`'s `save` wrote.",
        )
    try:
        function = ca.Function.load(str(file))
    except RuntimeError:
        raise ConfigError(
            key, f"{file} is no `Function` that CasADi {ca.__version__} can load. Save it again."
        ) from None
    try:
        function = function.expand()
        plain = all(
            function.instruction_id(k) != ca.OP_CALL for k in range(function.n_instructions())
        )
    except RuntimeError:
        plain = False
    if not (plain and function.n_out()):
        raise ConfigError(
            key,
            "the function is not plain arithmetic: it may hold an integrator, a solver or an "
            "interpolant. Give the right-hand side itself under `ode`.",
        )
    return function
