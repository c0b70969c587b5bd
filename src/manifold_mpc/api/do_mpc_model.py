"""A `do_mpc.model.Model` as a CasADi function of scalars that bear the system's names."""

import sys
from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca

from manifold_mpc.api.names import declared
from manifold_mpc.config.language.constants import SETTINGS
from manifold_mpc.config.language.members import member
from manifold_mpc.errors import UserError
from manifold_mpc.model.imported.function_arguments import vector_names

_KINDS = {"x": "state", "u": "input", "p": "parameter", "tvp": "time-varying parameter"}


def is_model(value: Any) -> bool:
    """Whether a value is a do-mpc model. This does not import do-mpc, which is optional.

    Parameters
    ----------
    value : object
        The value of a system's `ode` or `next`.
    """
    module = sys.modules.get("do_mpc.model")
    return module is not None and isinstance(value, module.Model)


def converted(model: Any, system: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the system with a do-mpc model as a CasADi function under `ode` or `next`.

    Parameters
    ----------
    model : do_mpc.model.Model
        A continuous or discrete model that has been set up.
    system : dict
        The system's other keys, which must declare the model's variables.
    """
    _check_supported(model)
    _check_integer_inputs(model, system)
    if any(system.get(key) is not None for key in ("ode", "next", "linear")):
        raise UserError("another model is given too. Keep one of `ode`, `next` and `linear`.")
    sections = declared(system)
    known = {name for names in sections.values() for name in names}
    known |= {name for name in SETTINGS if system.get(name) is not None}
    symbols = {kind: ca.SX.sym(kind, model[kind].size) for kind in _KINDS}
    result = _right_hand_side(model)(*symbols.values())

    arguments: dict[str, ca.SX] = {}
    for kind, vector in symbols.items():
        for name, symbol in zip(_names(model[kind], known), ca.vertsplit(vector), strict=True):
            if kind in ("p", "tvp") and not ca.depends_on(result, symbol):
                continue  # such as a set point, which only do-mpc's cost used
            if name in arguments:
                raise UserError(f"the model has two variables named {name}. Rename one.")
            if name not in known and kind in ("p", "tvp") and system.get("python"):
                known.add(name)  # the file may return it
            _check_declared(name, kind, sections, known)
            arguments[name] = symbol
    own_order = list(arguments)[: model.n_x]
    if extra := [name for name in sections["states"] if name not in own_order]:
        raise UserError(f"the model has no state {extra[0]}. It has {', '.join(own_order)}.")

    names = sections["states"] + list(arguments)[model.n_x :]
    result = result[[own_order.index(name) for name in sections["states"]]]
    function = ca.Function(
        "model", [arguments[name] for name in names], [result], names, ["_right_hand_side"]
    )
    return {**system, "next" if model.model_type == "discrete" else "ode": function}


def _check_supported(model: Any) -> None:
    if not model.flags["setup"]:
        raise UserError("call the model's `setup()` first.")
    if model.n_z:
        raise UserError("the model has algebraic states, `_z`. Solve for them first.")


def _check_integer_inputs(model: Any, system: Mapping[str, Any]) -> None:
    """Requires `values` for each input that the model marks as an integer."""
    inputs = system.get("inputs")
    entries = inputs if isinstance(inputs, Mapping) else dict.fromkeys(inputs or ())
    for key, entry in entries.items():
        name = str(key).partition("[")[0]
        is_integer = name in model.integer or name.rpartition("_")[0] in model.integer
        if is_integer and not (isinstance(entry, Mapping) and entry.get("values") is not None):
            raise UserError(
                f"the model's input {name} is an integer. List its values, as in "
                f"`{key}: {{values: [0, 1]}}`."
            )


def _right_hand_side(model: Any) -> ca.Function:
    """(x, u, p, tvp) -> the derivative or the next state, without process noise.

    A model keeps its equations private, but its simulator exposes them.
    """
    from do_mpc.simulator import Simulator

    simulator = Simulator(model)
    simulator.settings.t_step = 1.0  # required, though nothing is integrated
    simulator.set_p_fun(lambda _: simulator.get_p_template())
    simulator.set_tvp_fun(lambda _: simulator.get_tvp_template())
    simulator.setup()
    x, given = simulator.sim_x.cat, simulator.sim_p
    if model.model_type == "discrete":
        value = simulator.simulator(x, ca.DM(0, 1), given.cat)
    else:
        value = simulator.dae["ode"]
    whole = ca.Function("whole", [x, given.cat], [value])
    symbols = {kind: ca.SX.sym(kind, model[kind].size) for kind in _KINDS}
    values = ca.SX.zeros(given.size)
    for kind in ("u", "p", "tvp"):
        values[given.f[f"_{kind}"]] = symbols[kind]
    return ca.Function("rhs", list(symbols.values()), [whole(symbols["x"], values)])


def _names(variables: Any, known: Collection[str]) -> list[str]:
    """The system's name for each entry of a do-mpc structure, whose matrices go by columns."""
    names: list[str] = []
    for name in variables.keys():  # noqa: SIM118, as it is no dict
        (rows, columns), size = variables[name].shape, variables[name].numel()
        as_matrix = [member(name, i, j) for j in range(columns) for i in range(rows)]
        if size == 1 and name in known:
            names.append(name)
        elif all(each in known for each in as_matrix):
            names += as_matrix
        elif size == 1:
            names += vector_names(name, size, known) or [name]
        else:
            names += vector_names(name, size, known) or [member(name, k) for k in range(size)]
    return names


def _check_declared(
    name: str, kind: str, sections: Mapping[str, list[str]], known: Collection[str]
) -> None:
    """An input may be declared as a parameter or a constant too, if the MPC is not to set it."""
    if name in known and (name in sections["states"]) == (kind == "x"):
        return
    where = {"x": "`states`", "u": "`inputs`"}.get(kind, "`define`, `parameters` or `references`")
    raise UserError(
        f"the model's {_KINDS[kind]} {name} must be declared under {where}, by that name. "
        "A vector v of three entries is declared as `v[i=0..2]`."
    )
