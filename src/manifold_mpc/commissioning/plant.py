"""The plant on which a saved controller is simulated: its own, or one from further configs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from manifold_mpc.commissioning.settings import saved_parametrization, saved_system, system_name
from manifold_mpc.config.language import indexing
from manifold_mpc.config.language.expressions import reachable
from manifold_mpc.config.language.members import member
from manifold_mpc.config.language.written import names_within
from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.config.reading.overlays import path_entries
from manifold_mpc.config.root import Config
from manifold_mpc.config.system import System
from manifold_mpc.errors import UserError, unknown
from manifold_mpc.files import Record
from manifold_mpc.pipeline.validation import validate
from manifold_mpc.runtime.controller import Controller

_MODELS = ("ode", "next", "linear")
_ONLY_FOR_TRAINING = set(Config.model_fields) - {"seed", "systems"}
_ELEMENT = re.compile(r"(\w+)\[([-0-9, ]+)\]")
_GIVE_CONFIG = "Give the whole config, followed by any file that changes it."


def config_for(controller: Controller, file: Path | None, layers: Sequence[Document]) -> Config:
    """Returns a config whose only system is the plant that the `layers` describe.

    They are laid over what the controller's `file` holds, unless the first one to name a system
    describes it whole. Then a key that it leaves out is not taken from the file.
    """
    name, saved = _chosen_system(controller, layers), saved_system(controller)
    entries = [entry for layer in layers if (entry := _systems(layer).get(name))]
    is_whole = bool(entries) and _is_whole(entries[0])
    if not is_whole and not any(_has_model(each) for each in (saved, *entries)):
        raise UserError(
            "this controller was saved without a model of its plant. Give a config with the "
            "model, the cost and the `sample` ranges."
        )
    (defaults,) = from_files([])
    documents = [replace(defaults, data=defaults.data | {"systems": {}})]
    view = saved_parametrization(controller)
    base = {} if is_whole else saved
    label = str(file or "the controller")
    data = {"seed": controller.settings.get("seed", 0), "systems": {name: base}}
    documents.append(Document(label, data, _folder_of_model(base, file)))
    documents += [_reduced(layer, name, saved=base) for layer in layers]
    chosen = {"systems": [name], "parametrizations": list(view), "controllers": ["auto"]}
    last: Record = {"run": chosen | {"observers": [], "studies": []}}
    if not any(view.keys() & (each.get("parametrizations") or {}) for each in entries):
        last["systems"] = {name: {"parametrizations": view}}
    try:
        config = validate([*documents, Document(label, last)])
    except UserError as error:
        if is_whole or not str(error).startswith(f"{label}:"):
            raise
        raise UserError(
            f"{error}\nThe file does not hold all that is needed. {_GIVE_CONFIG}"
        ) from None
    if not is_whole:
        changes = [_systems(each).get(name) or {} for each in documents[2:]]
        _check_changes(controller, config.systems[name], changes)
    return config


def describes_whole(controller: Controller, layers: Sequence[Document]) -> bool:
    """Whether the layers describe the whole system, so that the controller's file is not used."""
    name = _chosen_system(controller, layers)
    return _is_whole(next(filter(None, (_systems(layer).get(name) for layer in layers)), {}))


def _systems(layer: Document) -> Record:
    systems = layer.data.get("systems") or {}
    if not (
        isinstance(systems, dict) and all(isinstance(s, dict | None) for s in systems.values())
    ):
        raise UserError(f"{layer.label}: `systems` must give each system's keys under its name.")
    return {name: entry for name, entry in systems.items() if entry is not None}


def _chosen_system(controller: Controller, layers: Sequence[Document]) -> str:
    """Returns the controller's own system or, if the config lacks that, its only one."""
    own, entries = system_name(controller), [e for each in layers for e in _systems(each).items()]
    names = list(dict.fromkeys(name for name, _ in entries))
    if own in names or not names:
        return own
    if len(names) == 1 and _is_whole(entries[0][1]):
        return names[0]
    raise UserError(
        f"the controller is for the system {own!r}, but the config has {', '.join(names)}. "
        "Give one of them that name."
    )


def _has_model(entry: Mapping[str, Any]) -> bool:
    return any(entry.get(key) for key in _MODELS)


def _is_whole(entry: Mapping[str, Any]) -> bool:
    return _has_model(entry) and all(key in entry for key in ("states", "inputs", "horizon"))


def _reduced(layer: Document, name: str, *, saved: Record) -> Document:
    """Leaves out the other systems, and all that only training and the report need.

    `saved` is the system from the controller's file that the layer changes, or is empty.
    """
    data = {key: value for key, value in layer.data.items() if key not in _ONLY_FOR_TRAINING}
    entry = {k: v for k, v in _systems(layer).get(name, {}).items() if k != "scenarios"}
    for key, section in entry.items() if saved else ():
        if isinstance(section, dict):  # a saved system has the name k1 for `k[1]`
            entry[key] = {_member(k): value for k, value in section.items()}
    if saved and isinstance(define := entry.get("define"), dict):
        for key in [key for key, value in define.items() if isinstance(value, list)]:
            elements = indexing.written_out({"define": {key: define.pop(key)}})["define"]
            used = {name: elements[name] for name in saved.get("define", ()) if name in elements}
            define |= used or elements
    return replace(layer, data=data | {"systems": {name: entry}})


def _member(key: str) -> str:
    match = _ELEMENT.fullmatch(key)
    return member(match[1], *map(int, re.findall("-?[0-9]+", match[2]))) if match else key


def _folder_of_model(system: Record, file: Path | None) -> Path:
    """Finds the folder in which the run took place, since the model's files are relative to it."""
    paths = [section[key] for section, key in path_entries(system)]
    names = [re.sub(r":\w+$", "", each) for each in paths if isinstance(each, str)]
    folders = [*(file.resolve().parents if file else ()), Path()]
    return next((f for f in folders if all((f / name).exists() for name in names)), Path())


def _check_changes(controller: Controller, system: System, changes: Sequence[Record]) -> None:
    """Refuses changes that the saved system would swallow without effect."""
    saved = saved_system(controller)
    constants = [name for each in changes for name in each.get("define") or {}]
    keeps_matrices = saved.get("linear") and not any(map(_has_model, changes))
    if (
        "validation" not in controller.settings
        and keeps_matrices
        and (constants or system.uncertain)
    ):
        raise UserError(
            "this controller is from an earlier release, whose files hold the matrices of `linear` "
            f"only as numbers. So `define` and `uncertain` cannot change them. {_GIVE_CONFIG}"
        )
    rest = [{k: v for k, v in each.items() if k != "define"} for each in (saved, *changes)]
    used = reachable(names_within(rest), system.define) | saved.get("define", {}).keys()
    for name in constants:
        if name not in used and not system.function_file:
            problem = unknown("constant", name, saved.get("define", {}))
            raise UserError(f"define: {problem} If the file lacks it, give the whole config first.")
    for section in ("states", "inputs", "references", "parameters", "sensors"):
        for each in changes:
            listed, own = list(each.get(section) or ()), list(saved.get(section, ()))
            if _has_model(each) and [n for n in listed if n in own] != [
                n for n in own if n in listed
            ]:
                raise UserError(f"the controller has its {section} in the order {', '.join(own)}.")
