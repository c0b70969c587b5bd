"""How the members of an indexed name are spelled, and the members that a list gives."""

import re
from typing import Any

from manifold_mpc.errors import UserError

NAME = r"[A-Za-z][A-Za-z0-9_]*"
INDEXED = re.compile(rf"(?<![\w.])({NAME})\s*\[([^][]*(?:\]\s*\[[^][]*)?)\]")
Position = tuple[int, ...]  # one index, or a matrix's row and column


def member(family: str, *position: int) -> str:
    """Returns a member's name: `T3` for `T[3]`, `T_m1` for `T[-1]`, and `A0_1` for `A[0, 1]`."""
    return family + "_".join(str(i) if i >= 0 else f"_m{-i}" for i in position)


def written_as(name: object, section: Any) -> Any:
    """Returns the key of a mapping in the config from which a name was expanded."""
    if not (isinstance(section, dict) and isinstance(name, str)) or name in section:
        return name

    def is_member_of(family: str) -> bool:
        suffix = name.removeprefix(family)
        return suffix != name and bool(re.fullmatch(r"(_m)?\d+(_\d+)?", suffix))

    found = [
        (match[2].strip(), key)
        for key in section
        if (match := INDEXED.fullmatch(str(key))) and is_member_of(match[1])
    ]
    own = [key for index, key in found if name.endswith(index.replace("-", "_m"))]
    ranges = [key for index, key in found if not index.lstrip("-").isdigit()]
    lists = [key for key in section if isinstance(section[key], list) and is_member_of(str(key))]
    return next(iter(own + ranges + lists), name)


def elements(listed: list[Any], indices: range | None = None) -> dict[Position, Any]:
    """Returns the elements of a list, or of a matrix as a list of rows, by their position.

    They count from 0, unless the list's key gives its `indices`.
    """
    rows = [each for each in listed if isinstance(each, list)]
    if not listed or not all(rows):
        raise UserError("the list is empty. Give its elements, or remove it.")
    if not rows:
        if indices is not None and len(indices) != len(listed):
            raise UserError(
                f"the key names {len(indices)} element(s), but the list has {len(listed)}."
            )
        return {(i,): each for i, each in zip(indices or range(len(listed)), listed, strict=True)}
    if len(rows) < len(listed) or len({len(row) for row in rows}) > 1:
        raise UserError("the matrix's rows differ in length.")
    if any(isinstance(each, list) for row in rows for each in row):
        raise UserError("give a list, or a matrix as a list of rows. Lists nest no deeper.")
    if indices is not None:
        raise UserError("a matrix counts its rows and columns from 0. Give its name alone.")
    return {(i, j): each for i, row in enumerate(rows) for j, each in enumerate(row)}
