"""Dynamics from a saved CasADi `Function`."""

from collections.abc import Mapping
from pathlib import Path

import casadi as ca

from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import ConfigError, Key
from manifold_mpc.model.imported import function_arguments

# The usual names of a result, by the key that such a function belongs under.
_RESULTS = {"ode": {"ode", "xdot", "x_dot", "dxdt"}, "next": {"next", "xnext", "x_next", "xf"}}


def equations(problem: Problem, scope: Mapping[str, ca.SX], key: Key) -> dict[str, ca.SX]:
    """Returns each state's entry of the function's first result."""
    function = _loaded(Path(problem.function_file or ""), key)
    expanded = _expanded(function, key)
    for form, results in _RESULTS.items():
        if form != key[-1] and (name := function.name_out(0)) in results:
            raise ConfigError(
                key, f"the function's result is named `{name}`. Give it under `{form}`."
            )
    matched, states = function_arguments.match(function, problem, scope.keys(), key)
    arguments = [ca.SX.zeros(*function.size_in(i)) for i in range(function.n_in())]
    for i, names in matched.items():
        column = ca.vertcat(*[scope[name] for name in names])
        arguments[i] = ca.reshape(column, function.size_in(i))
    result = ca.densify(ca.vec(expanded.call(arguments)[0]))
    if result.numel() != len(states):
        raise ConfigError(
            key, f"the function gives {result.numel()} values for {len(states)} states."
        )
    return dict(zip(states, ca.vertsplit(result), strict=True))


def _loaded(file: Path, key: Key) -> ca.Function:
    if not file.is_file():
        raise ConfigError(
            key,
            f"there is no file {file}. Give `state: expression` for each state, or the file that "
            "a CasADi `Function`'s `save` wrote.",
        )
    try:
        return ca.Function.load(str(file))
    except RuntimeError:
        raise ConfigError(
            key, f"{file} is not a `Function` that CasADi {ca.__version__} can load. Save it again."
        ) from None


def _expanded(function: ca.Function, key: Key) -> ca.Function:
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
