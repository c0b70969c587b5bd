"""Matching the arguments of a CasADi `Function` to the names of a system.

A `Function` has names for its arguments and for the symbols in them. Where those are the system's,
they decide. The rest goes by position, and is refused if a name contradicts that.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import casadi as ca

from manifold_mpc.config.language.members import member
from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import ConfigError, Key, UserError

# What a whole argument is commonly called, whatever the system calls its entries.
_USUAL_LABELS = {
    "states": {"x", "x0", "xk", "x_k", "state", "states"},
    "inputs": {"u", "u0", "uk", "u_k", "input", "inputs", "control", "controls"},
    "parameters": {"p", "tvp", "param", "params", "parameters"},
}


@dataclass(frozen=True)
class _Argument:
    index: int
    label: str
    names: list[str]
    """Of each entry: the system's name for it if there is one, and otherwise its symbol's."""

    @property
    def usual_role(self) -> str | None:
        label = self.label.lstrip("_").lower()
        return next((role for role, labels in _USUAL_LABELS.items() if label in labels), None)


def match(
    function: ca.Function, problem: Problem, known: Collection[str], key: Key
) -> tuple[dict[int, list[str]], list[str]]:
    """Returns the names that fill each argument, by its index, and the result's order of states.

    `known` holds every name of the system. Empty arguments and do-mpc's noise `_w` are left out.
    """
    used = [i for i in range(function.n_in()) if function.numel_in(i)]
    used = [i for i in used if function.name_in(i) != "_w"]
    if "_z" in map(function.name_in, used):
        raise ConfigError(key, "the model has algebraic states, `_z`. Solve for them first.")
    scalars = all(function.numel_in(i) == 1 and function.name_in(i) in known for i in used)
    known = set(known) if scalars else set(known) - _reserved(problem)
    arguments = [_argument(function, i, known) for i in used]
    names = [name for each in arguments for name in each.names]
    complete = len(set(names)) == len(names) and set(problem.states) <= set(names) <= known
    try:
        if scalars or complete:
            matched = {each.index: each.names for each in arguments}
        else:
            matched = _by_role(arguments, problem, known)
        return matched, _order_of_result(list(matched.values()), list(problem.states))
    except UserError as error:
        raise ConfigError(key, str(error)) from None


def _reserved(problem: Problem) -> set[str]:
    """Names that every system has, and that a symbol would share only by chance."""
    return {"step", "horizon", "pi"} - {*problem.point, *problem.inputs, *problem.define}


def _argument(function: ca.Function, index: int, known: Collection[str]) -> _Argument:
    label = function.name_in(index)
    vectors = _symbols(function, index)
    if re.fullmatch(r"i\d+", label) and label not in known and len(vectors) == 1:
        label = vectors[0][0]  # CasADi numbers the arguments that were given no name
    names = [name for stem, size in vectors for name in _entries(stem, size, known)]
    size = function.numel_in(index)
    if len(names) != size:  # a sparse argument
        names = [f"{label}[{k}]" for k in range(size)]
    by_label = _entries(label, size, known)
    symbols_decide = size > 1 and all(name in known for name in names)
    if all(name in known for name in by_label) and not symbols_decide:
        names = by_label
    return _Argument(index, label, names)


def _symbols(function: ca.Function, index: int) -> list[tuple[str, int]]:
    """The name and size of each symbol of an argument."""
    if not function.is_a("SXFunction"):
        return [(each.name(), each.numel()) for each in function.mx_in(index).primitives()]
    # SX has scalars only, and names those of a vector x_0, x_1 and so on.
    symbols: list[tuple[str, int]] = []
    for name in (each.name() for each in function.sx_in(index).nonzeros()):
        stem, _, number = name.rpartition("_")
        k = int(number) if number.isdecimal() else 0
        if k and symbols[-1:] == [(stem if k > 1 else f"{stem}_0", k)]:
            symbols[-1] = stem, k + 1
        else:
            symbols.append((name, 1))
    return symbols


def _entries(stem: str, size: int, known: Collection[str]) -> list[str]:
    """The names of a symbol's entries. A vector that is not known in full gets unknown ones."""
    if size == 1:
        return [stem]
    return vector_names(stem, size, known) or [f"{stem}[{k}]" for k in range(size)]


def vector_names(stem: str, size: int, known: Collection[str]) -> list[str] | None:
    """Returns the known names of a vector x's entries: x0, x1, ... or x_0, x_1, ..."""
    for family in (stem, f"{stem}_"):
        names = [member(family, k) for k in range(size)]
        if all(name in known for name in names):
            return names
    return None


def _by_role(
    arguments: list[_Argument], problem: Problem, known: Collection[str]
) -> dict[int, list[str]]:
    """One argument holds the states, one the inputs, and the others hold the parameters."""
    matched, dynamic = {}, {*problem.states, *problem.inputs}
    for role, argument in _states_and_inputs(arguments, problem).items():
        names = list(getattr(problem, role))
        if sorted(argument.names) == sorted(names):
            names = argument.names
        elif not _is_label_only(argument, role):
            _check_positions(argument.names, names, {*dynamic, *problem.signals})
        matched[argument.index] = names

    others = [each for each in arguments if each.index not in matched]
    further = [
        f"{name}[0]" if name in dynamic and _is_label_only(each, "parameters") else name
        for each in others
        for name in each.names
    ]
    if not all(name in known and name not in dynamic for name in further):
        if len(further) > len(problem.parameters):
            raise UserError(_expected(arguments, problem))
        _check_positions(further, list(problem.parameters), known)
        further = list(problem.parameters)
    for each in others:
        matched[each.index], further = further[: len(each.names)], further[len(each.names) :]
    return matched


def _states_and_inputs(arguments: list[_Argument], problem: Problem) -> dict[str, _Argument]:
    """The two arguments: by name if both can be told so, or else the first two if they fit."""
    sizes = {"states": len(problem.states), "inputs": len(problem.inputs)}
    found = {
        role: each
        for each in reversed(arguments)
        if (role := _role(each, problem)) in sizes and len(each.names) == sizes[role]
    }
    if len(found) == 2:
        return found
    if [len(each.names) for each in arguments[:2]] == list(sizes.values()):
        first_two = dict(zip(sizes, arguments, strict=False))
        for role, argument in first_two.items():
            _check_role(argument, role, arguments, problem)
        return first_two
    if found:  # the other may still be told by its size
        (role,) = sizes.keys() - found.keys()
        rest = [each for each in arguments if each not in found.values()]
        if len(fitting := [each for each in rest if len(each.names) == sizes[role]]) == 1:
            return found | {role: fitting[0]}
    raise UserError(_expected(arguments, problem))


def _check_role(
    argument: _Argument, role: str, arguments: list[_Argument], problem: Problem
) -> None:
    """Refuses an argument that is named for another role, if it could swap with another."""
    named_for = _role(argument, problem)
    partners = arguments[2:] if named_for == "parameters" else arguments[:2]
    could_swap = any(e is not argument and len(e.names) == len(argument.names) for e in partners)
    if named_for not in (None, role) and could_swap:
        raise UserError(
            f"the function has {', '.join(argument.names)} in the place of the {role}, but that "
            f"reads like the {named_for}. Name its symbols as the variables are, or its "
            "arguments `x` and `u`."
        )


def _role(argument: _Argument, problem: Problem) -> str | None:
    """What the argument holds, as far as its names or its label tell."""
    names = set(argument.names)
    if names == set(problem.states):
        return "states"
    if names == set(problem.inputs):
        return "inputs"
    if argument.usual_role:
        return argument.usual_role
    for role in ("states", "inputs", "parameters"):
        if names & set(getattr(problem, role)):
            return role
    return None


def _is_label_only(argument: _Argument, role: str) -> bool:
    """As for a single input called u, which is not meant to be an aircraft's state u."""
    return argument.usual_role == role and argument.names == [argument.label]


def _check_positions(names: Sequence[str], expected: Sequence[str], known: Collection[str]) -> None:
    for name, taken_as in zip(names, expected, strict=False):
        if name in known and name != taken_as:
            raise UserError(
                f"the function has {', '.join(names)} where the system has {', '.join(expected)}, "
                f"so its {name} would be given {taken_as}. Use the function's names for all of "
                "them, or list them in its order."
            )


def _order_of_result(arguments: list[list[str]], states: list[str]) -> list[str]:
    """The result follows the state vector. Without one, it follows the system's `states`."""
    own = [name for names in arguments for name in names if name in states]
    if any(set(states) <= set(names) for names in arguments):
        return own
    if own != [name for name in states if name in own]:
        raise UserError(
            f"the function takes the states in the order {', '.join(own)}, and `states` has "
            "another, so the order of its result is unclear. Give all three the same order."
        )
    return states


def _expected(arguments: list[_Argument], problem: Problem) -> str:
    sizes = [len(each.names) for each in arguments]
    names = "; ".join(", ".join(each.names[:12]) for each in arguments)
    return (
        f"the function's arguments have the sizes {sizes} ({names}). Expected the "
        f"{len(problem.states)} state(s), the {len(problem.inputs)} input(s), then any "
        f"`parameters` ({len(problem.parameters)} here); or symbols that are all named as the "
        "variables and definitions are."
    )
