"""A config with live objects in it, as plain data that the workflow's jobs can read."""

import hashlib
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.errors import ConfigError, Key
from manifold_mpc.files import atomic

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,47}")


def plain(value: Any, folder: Path, key: Key = ()) -> Any:
    """CasADi functions are saved in `folder`."""
    if isinstance(value, Mapping):
        if len(key) == 2 and key[0] == "systems" and hasattr(value.get("linear"), "dt"):
            value = _with_matrices(value, (*key, "linear"))
        return {str(k): plain(each, folder, (*key, str(k))) for k, each in value.items()}
    if isinstance(value, ca.Function) and key[2:] in [("ode",), ("next",)]:
        return _saved(value, folder, key)
    if isinstance(value, ca.DM | np.ndarray | np.generic):
        return np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(each, folder, (*key, i)) for i, each in enumerate(value)]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise ConfigError(
        key,
        f"a {type(value).__name__} cannot stand here. `ode` and `next` take a CasADi `Function`, "
        "and `linear` a state-space model.",
    )


def _saved(function: ca.Function, folder: Path, key: Key) -> str:
    if not _NAME.fullmatch(str(key[1])):
        raise ConfigError(
            key[:2], "a name is a letter followed by letters, digits and underscores."
        )
    if function.has_free():
        free = ", ".join(function.get_free())
        raise ConfigError(key, f"the function has free symbols: {free}. Make them arguments.")
    # Named by its content, since saved controllers go on pointing at the model they were made for.
    path = (
        folder / f"{key[1]}-{hashlib.sha256(function.serialize().encode()).hexdigest()[:12]}.casadi"
    )
    with tempfile.TemporaryDirectory() as temporary, atomic(path) as file:
        function.save(f"{temporary}/model")
        file.write(Path(temporary, "model").read_bytes())
    return str(path)


def _with_matrices(system: Mapping[str, Any], key: Key) -> dict[str, Any]:
    """python-control's `dt` is 0 in continuous time, SciPy's None; True is any sample time.

    Further columns of B belong to the `parameters`. The outputs become definitions.
    """
    model, system = system["linear"], dict(system)
    if not all(hasattr(model, name) for name in "ABCD"):
        raise ConfigError(key, "convert it to state space first, with `control.ss` or `to_ss`.")
    if model.dt is None and not type(model).__module__.startswith("scipy"):
        raise ConfigError(key, "its `dt` is None, which leaves its time base open. Set it.")
    states, inputs, parameters = (
        list(system.get(k) or ()) for k in ("states", "inputs", "parameters")
    )
    for kind, names in (("state_labels", states), ("input_labels", [*inputs, *parameters])):
        for place, label in enumerate(getattr(model, kind, [])):
            if label in names and names.index(label) != place:
                raise ConfigError(key, f"its {kind} put {label} elsewhere. List them in its order.")
    b, n_u = np.asarray(model.B), len(inputs)
    linear = {"A": model.A, "B": b, "continuous": not model.dt}
    if parameters and b.shape[1] == n_u + len(parameters):
        linear |= {"B": b[:, :n_u], "E": b[:, n_u:]}
    if model.dt and model.dt is not True:
        if not np.isclose(float(system.get("dt") or model.dt), model.dt):
            raise ConfigError(key, f"it is sampled at {model.dt:g}, but `dt` is {system['dt']}.")
        system["dt"] = model.dt
    taken = {*states, *inputs, *parameters, *(system.get("references") or ())}
    labels, outputs = getattr(model, "output_labels", [""] * len(model.C)), {}
    for i, (label, row) in enumerate(zip(labels, np.hstack([model.C, model.D]), strict=True), 1):
        pairs = zip(row.tolist(), [*states, *inputs, *parameters], strict=False)
        name = label if _NAME.fullmatch(label) else f"y{i}"
        text = " + ".join(f"({float(a)!r}) * {each}" for a, each in pairs if a) or "0"
        if name not in taken:
            outputs[name] = text
        elif name == label and text != f"(1.0) * {name}":
            raise ConfigError(
                key, f"its output {name} is not the variable of that name. Rename one."
            )
    return system | {"linear": linear, "define": outputs | dict(system.get("define") or {})}
