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
    """Returns the names in each section of a system, in order and with indices written out.

    Parameters
    ----------
    system : dict
        The system as the user wrote it.
    outputs : iterable of str
        Definitions that the model will add, and that the system's own definitions may use.
    """
    part = {key: system[key] for key in (*SECTIONS, *SETTINGS, "python") if key in system}
    if isinstance(define := part.get("define") or {}, dict):
        part["define"] = dict.fromkeys(outputs, "0") | define
    part = indexing.written_out(part)
    return {section: written(part, section) for section in SECTIONS}


def written(system: Mapping[str, Any], section: str) -> list[str]:
    """Returns the keys of a section as they are written, or none if it has the wrong type.

    Parameters
    ----------
    system : dict
        The system as the user wrote it.
    section : str
        The section's key, such as "states".
    """
    listed = system.get(section)
    return [str(name) for name in listed] if isinstance(listed, dict | list) else []
