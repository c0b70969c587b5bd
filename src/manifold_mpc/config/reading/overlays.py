"""Merging documents into the defaults, and finding the line on which a mistake was written."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from manifold_mpc.config.language.members import written_as
from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.reading.shipped import replaces
from manifold_mpc.config.root import Config
from manifold_mpc.errors import ConfigError, Key, UserError, unknown

_ALTERNATIVES = [{"ode", "next", "linear"}, {"grid", "trajectories"}, {"dimension", "threshold"}]
_PATH_KEYS = ("data", "python", "ode", "next")  # of a system, where they hold text
_KIND_BY_DEFAULT = {"controllers": "chain", "embeddings": "dmaps"}


def merge(base: Any, over: Any, key: Key = ()) -> Any:
    """Merges mappings key by key, where null removes a key. Any other value is replaced."""
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    kind = base.get("kind", _KIND_BY_DEFAULT.get(str(key[0]))) if len(key) == 2 else None
    if kind and over.get("kind", kind) != kind:
        return over
    merged = dict(base)
    if key[-1:] in [("sampling",)] or len(key) == 2:
        for group in _ALTERNATIVES:
            if any(over.get(name) is not None for name in group):
                merged = {k: v for k, v in merged.items() if k not in group or k in over}
    for name, value in over.items():
        if value is None and name in base and name != "embedding":  # there null is a value
            if key:  # a top-level section with nothing under it changes nothing
                merged.pop(name, None)
        else:
            merged[name] = merge(base.get(name), value, (*key, name))
    return merged


def _resolved(path: Any, folder: Path) -> Any:
    """Relative to the working directory where it lies inside, so that a project can be moved."""
    if isinstance(path, list):
        return [_resolved(each, folder) for each in path]
    if not isinstance(path, str) or not path:
        return path
    full = Path(os.path.abspath(folder / os.path.expanduser(path)))
    return str(full.relative_to(Path.cwd()) if full.is_relative_to(Path.cwd()) else full)


def _with_paths(document: Document, is_default: bool) -> dict[str, Any]:
    data = copy.deepcopy(document.data)
    if "results" in data and not is_default:  # the defaults may lie inside the installed package
        data["results"] = _resolved(data["results"], document.folder)
    systems = data.get("systems")
    for system in systems.values() if isinstance(systems, dict) else ():
        for section, key in path_entries(system):
            section[key] = _resolved(section[key], document.folder)
    return data


def path_entries(system: Any) -> list[tuple[dict[str, Any], str]]:
    """Returns each mapping in a system as written, with its key, that may hold a file's path."""
    tables = _part(system, "tables")
    entries = [(system, key) for key in _PATH_KEYS] + [(_part(system, "starts"), "log")]
    entries += [(t, "file") if isinstance(t, dict) else (tables, n) for n, t in tables.items()]
    return [(part, key) for part, key in entries if isinstance(part, dict) and key in part]


def _merged(documents: Sequence[Document]) -> tuple[dict[str, Any], dict[str, int]]:
    """The merged data, and for each shipped system that was replaced, the layer that did it."""
    data = _with_paths(documents[0], is_default=True)
    shipped = set(_part(data, "systems"))
    replaced: dict[str, int] = {}
    for index, document in enumerate(documents[1:], 1):
        layer = _with_paths(document, is_default=False)
        before, data = _part(data, "systems"), merge(data, layer)
        views = _part(data, "run").get("parametrizations")
        for name, entry in _part(layer, "systems").items():
            if name not in shipped or name in replaced or entry is None:
                continue
            if name not in before or replaces(
                entry, before[name], data["systems"][name], views if isinstance(views, list) else []
            ):
                data["systems"][name], replaced[name] = entry, index
    return data, replaced


def systems_as_written(documents: Sequence[Document]) -> dict[str, Any]:
    """Returns the systems of the merged documents, with names and expressions as they are."""
    return _part(_merged(documents)[0], "systems")


def _part(data: Any, key: str) -> dict[str, Any]:
    return data[key] if isinstance(data, dict) and isinstance(data.get(key), dict) else {}


def combine(documents: Sequence[Document]) -> Config:
    """Merges and validates the documents, of which the first holds the defaults."""
    data, replaced = _merged(documents)
    builtin = _part(documents[0].data, "systems")
    chosen = any("systems" in _part(document.data, "run") for document in documents[1:])
    defined = [name for document in documents[1:] for name in _part(document.data, "systems")]
    if defined and not chosen and isinstance(data["systems"], dict):
        kept = [name for name in dict.fromkeys(defined) if name in data["systems"]]
        left = [name for name in data["systems"] if name in builtin]
        if isinstance(data.get("run"), dict):
            data["run"]["systems"] = kept or left
    try:
        config = Config.model_validate(data)
    except ValidationError as error:
        mistakes = [locate(_mistake(each, data), documents) for each in error.errors()[:10]]
        raise UserError("\n".join(dict.fromkeys(mistakes))) from None
    config.mark_as_shipped(
        name
        for name, system in config.systems.items()
        if name not in replaced and set(system.states) & set(_part(builtin.get(name), "states"))
    )
    return config


def _mistake(error: Mapping[str, Any], data: Any) -> ConfigError:
    key: Key = ()
    for part in error["loc"]:  # pydantic puts the names of union members among the keys
        part = written_as(part, data)
        if (isinstance(data, dict) and part in data) or (
            isinstance(data, list) and isinstance(part, int) and part < len(data)
        ):
            key, data = (*key, part), data[part]
    context = error.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, ConfigError):
        return ConfigError((*key, *cause.key), cause.message)
    if cause is not None and error["type"] == "value_error":
        return ConfigError(key, str(cause))
    match error["type"]:
        case "missing":
            return ConfigError((*key, error["loc"][-1]), "missing. Add this key.")
        case "union_tag_invalid":
            kinds = context["expected_tags"].replace("'", "").split(", ")
            return ConfigError((*key, "kind"), unknown("kind", context["tag"], kinds))
        case "union_tag_not_found":
            return ConfigError(key, "expected a mapping with a `kind`.")
        case "literal_error":
            choices = context["expected"].replace("'", "").replace(" or ", ", ").split(", ")
            return ConfigError(key, unknown("value", str(error["input"]), choices))
        case "model_type" | "dict_type":
            return ConfigError(key, f"expected `key: value` pairs, not {error['input']!r:.60}.")
        case "less_than_equal":
            return ConfigError(key, f"{error['input']} is above the limit of {context['le']:,}.")
    return ConfigError(key, f"{error['msg'].replace('Input s', 's')}; got {error['input']!r:.60}.")


def locate(error: ConfigError, documents: Sequence[Document]) -> str:
    """Returns the error's message, prefixed with the file and line of its key.

    That is in the last layer that has the key, or else in the one that has most of it.
    """

    def written(document: Document) -> Key:
        data: Any = document.data
        key: Key = ()
        for part in error.key:
            try:
                key, data = (*key, (part := written_as(part, data))), data[part]
            except (KeyError, IndexError, TypeError):
                break
        return key

    first = 0
    if error.key[:1] == ("systems",) and error.key[1:]:
        first = _merged(documents)[1].get(str(error.key[1]), 0)
    document = max(reversed(documents[first:]), key=lambda each: len(written(each)))
    line = document.lines.get(written(document))
    place = f"{document.label}:{line}" if line else document.label
    if document is documents[0] and len(documents) > 1:
        place += f" (with {documents[-1].label} merged into it)"
    return f"{place}: {error}"
