"""Converting a config that holds Python objects to plain data, which the jobs can read."""

import hashlib
import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.api import do_mpc_model, state_space
from manifold_mpc.api.names import NAME
from manifold_mpc.errors import ConfigError, Key, UserError, dotted
from manifold_mpc.files import atomic


def plain(value: Any, folder: Path, key: Key = ()) -> Any:
    """Converts a config, or a part of one, to mappings, lists, strings and numbers.

    Parameters
    ----------
    value : object
        The config or the part.
    folder : Path
        The folder in which CasADi functions are saved.
    key : tuple
        The place of `value` in the config.
    """
    if isinstance(value, Mapping):
        if len(key) == 2 and key[0] == "systems":
            value = _with_model_converted(value, folder, key)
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
        f"a {type(value).__name__} is not allowed here. `ode` and `next` take a CasADi `Function` "
        "or a do-mpc `Model`, and `linear` a python-control or SciPy state-space model.",
    )


def _with_model_converted(system: Mapping[str, Any], folder: Path, key: Key) -> Mapping[str, Any]:
    """The system, with matrices or a CasADi function in place of another library's model."""
    for form in ("ode", "next", "linear"):
        model = system.get(form)
        if form == "linear" and hasattr(model, "dt"):
            convert = state_space.converted
        elif form != "linear" and do_mpc_model.is_model(model):
            convert = do_mpc_model.converted
        else:
            continue
        rest = {name: plain(v, folder, (*key, name)) for name, v in system.items() if name != form}
        try:
            return convert(model, rest)
        except ConfigError as error:
            raise ConfigError((*key, *error.key), error.message) from None
        except UserError as error:
            raise ConfigError((*key, form), str(error)) from None
    return system


def _saved(function: ca.Function, folder: Path, key: Key) -> str:
    if not NAME.fullmatch(str(key[1])):
        raise ConfigError(
            key[:2], "a name is a letter followed by letters, digits and underscores."
        )
    if function.has_free():
        free = ", ".join(function.get_free())
        raise ConfigError(key, f"the function has free symbols: {free}. Make them arguments.")
    if function.name_out()[:1] == ["_rhs"]:
        warnings.warn(
            f"{dotted(key)}: do-mpc's `_rhs_fun` does not say whether its model is discrete, so it "
            f"is taken as `{key[-1]}` unchecked. Give the `do_mpc.model.Model` itself.",
            stacklevel=2,
        )
    # Named by its content, since saved controllers go on pointing at the model they were made for.
    path = (
        folder / f"{key[1]}-{hashlib.sha256(function.serialize().encode()).hexdigest()[:12]}.casadi"
    )
    with tempfile.TemporaryDirectory() as temporary, atomic(path) as file:
        function.save(f"{temporary}/model")
        file.write(Path(temporary, "model").read_bytes())
    return str(path)
