"""The names that a system declares, read before the system is validated."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from manifold_mpc.config.language import indexing
from manifold_mpc.config.language.constants import SETTINGS

NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,47}")
VARIABLES = ("states", "inputs", "parameters", "references")
SECTIONS = (*VARIABLES, "define")


def declared(system: Mapping[str, Any], outputs: Iterable[str] = ()) -> dict[str, list[str]]:
    """The names in each section, in order and with indexed ones written out.

    `outputs` are definitions that the model will add, and that the system's own may use.
    """
    part = {key: system[key] for key in (*SECTIONS, *SETTINGS, "python") if key in system}
    if isinstance(define := part.get("define") or {}, dict):
        part["define"] = dict.fromkeys(outputs, "0") | define
    part = indexing.written_out(part)
    return {section: written(part, section) for section in SECTIONS}


def written(system: Mapping[str, Any], section: str) -> list[str]:
    """The keys of a section as they stand. Validation will report a section of the wrong type."""
    listed = system.get(section)
    return [str(name) for name in listed] if isinstance(listed, dict | list) else []
