"""The settings in a saved controller, as a config and as a list of differences."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

from manifold_mpc.errors import Key, dotted
from manifold_mpc.files import Record, to_json
from manifold_mpc.runtime.controller import Controller

VALIDATION_KEYS = ("goal", "stress", "closed_loop")
_ORDERED = ("states", "inputs", "references", "parameters", "sensors")
_LONGEST_TEXT = 200


def system_name(controller: Controller) -> str:
    """Returns the name of a controller's system."""
    return str(controller.settings.get("system", "plant"))


def saved_parametrization(controller: Controller) -> Record:
    """Returns a controller's parametrization under its name."""
    own = controller.variables[: controller.parts.interface.n_observed]
    return dict(controller.settings.get("parametrization") or {"alpha": own})


def saved_system(controller: Controller) -> Record:
    """Returns what a file holds of its system, as a config. Its keys are a copy."""
    settings = controller.settings
    earlier = settings.get("problem", {}) | (settings.get("rig") or {})
    keys = settings.get("validation", earlier)
    return copy.deepcopy({key: value for key, value in keys.items() if value is not None})


def evaluated_settings(controller: Controller) -> Record:
    """Returns a controller's system with numbers for all expressions, and with its back-offs."""
    settings, saved = controller.settings, saved_system(controller)
    keys = settings.get("problem", {}) | (settings.get("rig") or {})
    return keys | {key: saved[key] for key in (*VALIDATION_KEYS, "define") if key in saved}


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Returns the key and both values of each setting that differs. A missing one is empty."""
    return [(dotted(key), _text(a), _text(b)) for key, a, b in _differing(first, second, ())]


def _differing(first: Any, second: Any, key: Key) -> Iterator[tuple[Key, Any, Any]]:
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        if key[-1:] and key[-1] in _ORDERED and first.keys() == second.keys():
            yield from _differing(list(first), list(second), key)
        for name in dict.fromkeys([*first, *second]):
            yield from _differing(first.get(name), second.get(name), (*key, name))
    elif _are_tables(first, second):
        for index, pair in enumerate(zip(first, second, strict=True)):
            yield from _differing(*pair, (*key, index))
    elif _plain(first) != _plain(second):
        yield key, first, second


def _are_tables(first: Any, second: Any) -> bool:
    """Whether both are equally long lists of rows or of mappings."""
    if not (isinstance(first, list) and isinstance(second, list) and len(first) == len(second)):
        return False
    return all(isinstance(each, list | Mapping) for each in (*first, *second))


def _plain(value: Any) -> Any:
    """Makes the spellings of a number equal, and those of nothing."""
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            return value.replace(" ", "")
    return None if value in ({}, []) else value


def _text(value: Any) -> str:
    text = "" if value is None else value if isinstance(value, str) else to_json(value)
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]} ..."


def estimator_ranges(controller: Controller) -> dict[str, list[float]] | None:
    """Returns the states of a controller's estimator, with the ranges that scale them."""
    states = controller.settings.get("problem", {}).get("states", {})
    return {name: state["sample"] for name, state in states.items() if state["sample"]} or None
