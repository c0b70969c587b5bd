"""Finding the system and the constants that the user means, and the config's keys for them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from manifold_mpc.config.language.members import INDEXED, member, written_as
from manifold_mpc.config.root import Config
from manifold_mpc.errors import UserError, unknown


def listed(fit: str | Sequence[str]) -> list[str]:
    """Returns the names in `a, k[1], A[0, 1]`, or in a list of such texts."""
    texts = [fit] if isinstance(fit, str) else fit
    parts = [part.strip() for text in texts for part in re.split(r",(?![^\[]*\])", str(text))]
    if not any(parts):
        raise UserError("name at least one constant of `define` to fit, as in --fit a,b.")
    return [part for part in parts if part]


def constants_named(
    names: Sequence[str], define: Mapping[str, str], written: Mapping[str, Any]
) -> list[str]:
    """Returns the definitions that these names stand for. A list stands for all its elements."""
    found = []
    for name in names:
        plain = name
        if (match := INDEXED.fullmatch(name)) and (indices := re.findall(r"-?\d+", match[2])):
            plain = member(match[1], *map(int, indices))
        family = [each for each in define if key_of(each, written).partition("[")[0] == name]
        if plain not in define and not family:
            raise UserError(unknown("constant under `define`", name, define))
        found += [plain] if plain in define else family
    return list(dict.fromkeys(found))


def key_of(name: str, section: Mapping[str, Any]) -> str:
    """Returns the key with which an overlay replaces this one entry of a section as written."""
    key = str(written_as(name, section))
    if key == name:
        return name
    match = INDEXED.fullmatch(key)
    family = match[1] if match else key
    indices = name.removeprefix(family).replace("_m", "-").split("_")
    if match and re.findall(r"[^\s,\][]+", match[2]) == indices:
        return key
    return f"{family}[{', '.join(indices)}]"


def chosen_system(
    config: Config,
    written: Mapping[str, Mapping[str, Any]],
    names: Sequence[str],
    wanted: str | None,
) -> str:
    """Returns the system `wanted`, or else the one among those that run that has the constants."""
    if wanted is not None:
        if wanted not in config.systems:
            raise UserError(unknown("system", wanted, config.systems))
        return wanted
    mistakes = {}
    for name in config.run.systems:
        try:
            constants_named(names, config.systems[name].define, written[name].get("define") or {})
        except UserError as error:
            mistakes[name] = f"systems.{name}: {error}"
    match [name for name in config.run.systems if name not in mistakes]:
        case []:
            raise UserError("\n".join(mistakes.values()) or "the config runs no system.")
        case [only]:
            return only
        case several:
            raise UserError(
                f"the systems {', '.join(several)} all have these constants. Choose one, as in "
                f"--system {several[0]}."
            )
