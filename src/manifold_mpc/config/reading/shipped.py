"""Telling a user's own system from an override of the shipped one that has its name."""

from collections.abc import Collection
from typing import Any

from pydantic import ValidationError

from manifold_mpc.config.language.expressions import mentioned
from manifold_mpc.config.sampling import observed
from manifold_mpc.config.system import System

Entry = dict[str, Any]
_MODELS = ("ode", "next", "linear")


def replaces(entry: Any, shipped: Entry, merged: Entry, views_run: Collection[Any]) -> bool:
    """Whether `entry` is to be read as written. `merged` is what laying it over `shipped` gives."""
    if not isinstance(entry, dict):
        return False
    if not (entry.get("states") and entry.get("inputs")):
        return False
    parts = [any(map(entry.get, _MODELS)), entry.get("horizon"), entry.get("cost")]
    if not (entry.get("data") or (parts[0] and any(parts[1:]))):
        return False
    own, theirs = (_names(each, "states", "inputs") for each in (entry, shipped))
    if _depends_on(entry, theirs - _names(entry, "references", "parameters", "define")):
        return False
    if not (own <= theirs or own >= theirs):  # another plant: any mistake in it is its own
        return True
    if own == theirs and _restates(entry, shipped) and _valid(merged):
        return False
    complete = bool(entry.get("data") or all(parts))
    return _stands_alone(entry, shipped, views_run) or (complete and not _valid(merged))


def _names(entry: Entry, *sections: str) -> set[str]:
    parts = [entry.get(section) for section in sections]
    return {str(name) for part in parts if isinstance(part, dict | list) for name in part}


def _depends_on(entry: Entry, variables: set[str]) -> bool:
    """Whether it removes one of the shipped variables, or uses one without declaring it."""
    for section in ("states", "inputs"):
        part = entry[section] if isinstance(entry[section], dict) and not entry.get("data") else {}
        if any(part[name] is None for name in variables & set(part)):
            return True
    used = _names(entry, "ode", "next")
    for key in ("ode", "next", "cost", "define"):
        for text in entry[key].values() if isinstance(entry.get(key), dict) else ():
            used |= mentioned(text) if isinstance(text, str) else set()
    return bool(used & variables - _names(entry, "states", "inputs"))


def _restates(entry: Entry, shipped: Entry) -> bool:
    """The shipped equations, and a cost of the shipped form."""

    def model(system: Entry, key: str) -> Any:
        part = system.get(key)
        if key == "linear" or not isinstance(part, dict):
            return part
        return {k: "".join(str(text).split()).replace("**", "^") for k, text in part.items()}

    same = all(model(entry, key) == model(shipped, key) for key in _MODELS if entry.get(key))
    return same and _names(entry, "cost") <= _names(shipped, "cost")


def _valid(entry: Entry) -> System | None:
    try:
        return System.model_validate(entry)
    except ValidationError:
        return None


def _stands_alone(entry: Entry, shipped: Entry, views_run: Collection[Any]) -> bool:
    system = _valid(entry)
    if system is None:
        return False
    used = set().union(*system.uses().values(), *map(mentioned, system.define.values()))
    used = used.union(*map(observed, system.views.values()))
    offered = _names(shipped, "references", "parameters", *([] if system.python else ["define"]))
    borrowed = used & offered - {*system.point, *system.inputs, *system.define}
    views = _names(shipped, "parametrizations") - set(system.views)
    return not borrowed and not any(str(name) in views for name in views_run)
