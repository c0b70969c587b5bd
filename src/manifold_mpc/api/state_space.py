"""A python-control or SciPy state-space model as matrices, with its outputs as definitions."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from manifold_mpc.api.names import NAME, SECTIONS, VARIABLES, declared, written
from manifold_mpc.config.language import constants
from manifold_mpc.config.language.members import member
from manifold_mpc.errors import UserError

_INDEXED_LABEL = re.compile(rf"({NAME.pattern})\[(\d+)\]")
_INDEXED_Y = re.compile(r"(?<![\w.])y(?=\s*\[)")
_NOT_EXPRESSIONS = ("data", "python", "columns", "sheet", "solved_status", "log")


def converted(model: Any, system: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the system with a state-space model's matrices, sampling time and outputs.

    Parameters
    ----------
    model : control.StateSpace or scipy.signal.StateSpace
        The model. Its outputs become definitions of the system.
    system : dict
        The system's other keys, which must declare the states and inputs.
    """
    if not all(hasattr(model, name) for name in "ABCD"):
        raise UserError("convert it to state space first, with `control.ss` or `to_ss`.")
    system = _with_sampling_time(model, system)
    system, outputs = _with_output_keys(model, system)
    sections = declared(system, outputs)
    columns = [*sections["states"], *sections["inputs"], *sections["parameters"]]
    variables = {name for section in VARIABLES for name in sections[section]}
    n_x, n_u = len(sections["states"]), len(sections["inputs"])
    for kind, names in (("state_labels", columns[:n_x]), ("input_labels", columns[n_x:])):
        labels = getattr(model, kind, [])
        for place, name in enumerate(_as_declared(labels, system, variables)):
            if name in variables and names[place : place + 1] != [name]:
                raise UserError(
                    f"its {kind} put {labels[place]} elsewhere. List them in its order: "
                    f"{', '.join(labels)}."
                )

    b = np.asarray(model.B)
    linear = {"A": model.A, "B": b, "continuous": not model.dt}
    if sections["parameters"] and b.shape[1] == n_u + len(sections["parameters"]):
        linear |= {"B": b[:, :n_u], "E": b[:, n_u:]}
    define = _definitions(model, outputs, columns, variables)
    return system | {"linear": linear, "define": define | dict(system.get("define") or {})}


def _with_sampling_time(model: Any, system: Mapping[str, Any]) -> dict[str, Any]:
    """python-control's `dt` is 0 in continuous time, SciPy's None; True is any sample time."""
    if model.dt is None and not type(model).__module__.startswith("scipy"):
        raise UserError(
            "the model's `dt` is None, so it could be continuous or discrete. Set its `dt`."
        )
    if not model.dt or model.dt is True:
        return dict(system)
    with constants.of_system(system):
        if not np.isclose(constants.number(str(system.get("dt") or model.dt)), model.dt, atol=0):
            raise UserError(f"the model is sampled at {model.dt:g}, but `dt` is {system['dt']}.")
    return {**system, "dt": float(model.dt)}


def _with_output_keys(model: Any, system: dict[str, Any]) -> tuple[dict[str, Any], dict[str, int]]:
    """The system, and the row of C for each key under which `define` may hold an output.

    An output has its label. If that is no plain name it is also y1, y2 and so on. An index is
    written out as y1 too, but python-control's y[1] is the second output. So the system's y[...]
    becomes y_[...], unless the system declares variables or definitions of that form itself.
    """
    labels = getattr(model, "output_labels", [""] * len(model.C))
    numbered = {f"y{i + 1}": i for i, label in enumerate(labels) if not NAME.fullmatch(label)}
    labelled = {
        label: i
        for i, label in enumerate(labels)
        if NAME.fullmatch(label) or _INDEXED_LABEL.fullmatch(label)
    }
    others = {label: i for label, i in labelled.items() if not _INDEXED_Y.match(label)}
    if others == labelled or not _INDEXED_Y.search(str(system)):
        return system, numbered | others
    own = [key for section in SECTIONS for key in written(system, section)]
    define = system.get("define")
    is_list = isinstance(define, dict) and isinstance(define.get("y"), list)
    if is_list or any(_INDEXED_Y.match(key) for key in own):
        used = {name: i for name, i in numbered.items() if re.search(rf"\b{name}\b", str(system))}
        return system, used | others
    if clash := [key for key in own if re.fullmatch(r"y_?\d+|y_\s*\[.*", key)]:
        raise UserError(
            f"`y[...]` could mean its outputs, or names such as {clash[0]}. Rename those, or give "
            "the outputs labels of their own, as in `control.ss(..., outputs=['level'])`."
        )
    return _with_y_renamed(system, _NOT_EXPRESSIONS), numbered | _with_y_renamed(labelled)


def _with_y_renamed(value: Any, verbatim: Sequence[str] = ()) -> Any:
    """With y_[...] for y[...] in every key and text, except under the keys in `verbatim`."""
    if isinstance(value, dict):
        return {
            _with_y_renamed(key): each
            if key in verbatim
            else _with_y_renamed(each, verbatim if key == "starts" else ())
            for key, each in value.items()
        }
    if isinstance(value, list):
        return [_with_y_renamed(each) for each in value]
    return _INDEXED_Y.sub("y_", value) if isinstance(value, str) else value


def _written_out(label: str) -> str:
    match = _INDEXED_LABEL.fullmatch(label)
    return member(match[1], int(match[2])) if match else label


def _as_declared(
    labels: Sequence[str], system: Mapping[str, Any], variables: set[str]
) -> list[str]:
    """The labels as the system would name them.

    x[1] is x1 if the system declares x with an index too, or has a name for each of the model's
    x[...]. So plain names x1 and x2 may still stand for python-control's default x[0] and x[1].
    """
    keys = [key for section in VARIABLES for key in written(system, section)]
    indexed = {key.partition("[")[0].strip() for key in keys if "[" in key}
    partly = {each.partition("[")[0] for each in labels if _written_out(each) not in variables}
    unrelated = partly - indexed
    return [each if each.partition("[")[0] in unrelated else _written_out(each) for each in labels]


def _definitions(
    model: Any, outputs: Mapping[str, int], columns: Sequence[str], variables: set[str]
) -> dict[str, str]:
    """Each output as an expression, unless a variable has its name."""
    rows, define = np.hstack([model.C, model.D]).tolist(), {}
    for key, index in outputs.items():
        terms = zip(rows[index], columns, strict=False)  # validation reports a wrong shape
        text = " + ".join(f"({float(a)!r}) * {name}" for a, name in terms if a) or "0"
        if (name := _written_out(key)) not in variables:
            define[key] = text
        elif key in getattr(model, "output_labels", []) and text != f"(1.0) * {name}":
            raise UserError(f"its output {key} is not the variable of that name. Rename one.")
    return define
