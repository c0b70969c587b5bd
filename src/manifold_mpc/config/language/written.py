"""A system with the constants' names that validation replaces by numbers, as in `bounds: [0, T]`.

A saved controller keeps these, so that a change under `define` reaches every use of a constant.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from manifold_mpc.config.language import constants
from manifold_mpc.config.language.expressions import mentioned, reachable


@dataclass(frozen=True)
class Written:
    """A system's keys as the user wrote them. Two systems may be equal although these differ."""

    keys: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def restored(self, validated: Mapping[str, Any], define: Mapping[str, str]) -> dict[str, Any]:
        """Returns `validated` keys with the constants' names back in, and the definitions used."""
        names = {*define, *constants.SETTINGS}
        tables = (self.keys.get("tables") or {}).items()  # a file's numbers stay in its place
        inline = {name: t for name, t in tables if isinstance(t, dict) and "file" not in t}
        keys: dict[str, Any] = _restored(dict(validated), {**self.keys, "tables": inline}, names)
        used = reachable(names_within(keys), define)
        return keys | {"define": {name: text for name, text in define.items() if name in used}}


def names_within(value: Any) -> set[str]:
    """Returns the names in all texts and keys of plain data."""
    if isinstance(value, Mapping):
        return {*value, *names_within(list(value.values()))}
    if isinstance(value, list | tuple):
        return set().union(*map(names_within, value))
    return mentioned(value) if isinstance(value, str) else set()


def _restored(validated: Any, written: Any, names: set[str]) -> Any:
    if isinstance(validated, dict) and isinstance(written, dict):
        return {key: _restored(each, written.get(key), names) for key, each in validated.items()}
    return written if names_within(written) & names else validated
