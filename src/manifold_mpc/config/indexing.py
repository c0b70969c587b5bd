"""Indexed names, as for the nodes of a rod. They are written out before a system is validated.

`T[i=0..39]` as a key stands for the keys T0 to T39, and `T[i-1]` in an expression for one of them.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from manifold_mpc.config import constants
from manifold_mpc.config.expressions import parse
from manifold_mpc.errors import ConfigError, Key, UserError

MAX_RANGE, MAX_WORK = 5000, 300_000
_NAME = r"[A-Za-z][A-Za-z0-9_]*"
_INDEXED = re.compile(rf"(?<![\w.])({_NAME})\s*\[([^][]*)\]")
_RANGE = re.compile(rf"\s*(?:({_NAME})\s*(?:=|\sin\s))?(.+?)\.\.(.+)", re.DOTALL)
_SUM = re.compile(r"(?<![\w.])sum\s*\(")
_FOR = re.compile(r"(.*)\sfor\s(.*\.\..*)", re.DOTALL)
_DECLARING = ("states", "inputs", "references", "parameters", "define")
_VERBATIM = ("data", "python", "columns", "sheet", "solved_status", "log", "linear")
Indices = Mapping[str, int]


def member(family: str, index: int) -> str:
    return f"{family}{index}" if index >= 0 else f"{family}_m{-index}"


def written_as(name: object, section: Any) -> Any:
    """The key of a config's mapping that a name came from."""
    if not (isinstance(section, dict) and isinstance(name, str)) or name in section:
        return name
    found = [
        (match[2].strip(), key)
        for key in section
        if (match := _INDEXED.fullmatch(str(key))) and re.fullmatch(rf"{match[1]}(_m)?\d+", name)
    ]
    own = [key for index, key in found if name.endswith(index.replace("-", "_m"))]
    return next(iter(own + [key for index, key in found if not index.lstrip("-").isdigit()]), name)


def written_out(system: Any) -> Any:
    if not isinstance(system, dict) or not re.search(r"\w ?\[|sum ?\(|\.\.", str(system)):
        return system
    return _Writer(system).value(system, {}, ())


class _Writer:
    def __init__(self, system: dict[str, Any]) -> None:
        self._constants, self._work = constants.Constants(system), 0
        self._plain: set[object] = set()
        self._families: dict[str, list[int]] = {}
        self._states: dict[str, list[int]] = {}
        self._checks_members = False
        starts = system.get("starts") if isinstance(system.get("starts"), dict) else {}
        sections: dict[Key, Any] = {(name,): system.get(name) for name in _DECLARING}
        for section, listed in (
            sections | {("starts", "variables"): (starts or {}).get("variables")}
        ).items():
            for key in map(str, listed if isinstance(listed, dict | list) else ()):
                if not (match := _INDEXED.fullmatch(key)):
                    self._plain.add(key)
                    continue
                found = self._at((*section, key), self._declared, match[1], match[2])
                self._families.setdefault(match[1], []).extend(found)
                if section == ("states",):
                    self._states.setdefault(match[1], []).extend(found)
        self._known = self._plain | {member(f, i) for f, own in self._families.items() for i in own}
        self._checks_members = not system.get("python")

    def value(self, value: Any, indices: Indices, key: Key) -> Any:
        in_file = key in (("ode",), ("next",)) and isinstance(value, str)
        if in_file or (key and key[key[0] == "starts" and len(key) > 1] in _VERBATIM):
            return value
        if isinstance(value, dict):
            return self._mapping(value, indices, key)
        if key == ("constraints",):
            listed = enumerate(value if isinstance(value, list) else [value])
            return [each for i, one in listed for each in self._constraints(one, (*key, i))]
        if key[0] == "parametrizations" or (len(key) == 1 and key[0] in (*_DECLARING, "sensors")):
            if isinstance(value, list) and all(isinstance(each, str) for each in value):
                return [name for each in value for name in self._at(key, self._names, each)]
            if isinstance(value, str) and (names := self._at(key, self._names, value))[1:]:
                return names
        if isinstance(value, list):
            return [self.value(each, indices, (*key, i)) for i, each in enumerate(value)]
        return self._at(key, self._text, value, indices) if isinstance(value, str) else value

    def _mapping(self, mapping: dict[Any, Any], indices: Indices, key: Key) -> dict[Any, Any]:
        """A single member overrides what a range gave it, and keeps its place."""
        ranged: dict[Any, tuple[Any, Indices, Key]] = {}
        single: dict[Any, tuple[Any, Indices, Key]] = {}
        order: dict[Any, None] = {}
        for written, value in mapping.items():
            members = self._at((*key, written), self._members, written, key)
            for name, own in members:
                taken = ranged if own or members[1:] else single
                if name in taken:
                    raise ConfigError((*key, written), f"it gives {name} a second time.")
                taken[name], order[name] = (value, {**indices, **own}, (*key, written)), None
        for name in ranged.keys() & single.keys():
            (shared, own, _), (value, _, place) = ranged[name], single[name]
            both = isinstance(shared, dict) and isinstance(value, dict)
            single[name] = shared | value if both else value, own, place
        return {name: self.value(*(single.get(name) or ranged[name])) for name in order}

    def _declared(self, family: str, inside: str) -> list[int]:
        if re.fullmatch(_NAME, index := inside.strip()) and index not in self._constants.texts:
            return self._states.get(family, [])
        return self._range(inside, {})[1]

    def _members(self, written: Any, key: Key) -> list[tuple[Any, Indices]]:
        if not (match := _INDEXED.fullmatch(str(written))):
            by_name = key and key[-1] in (
                "sensors",
                "noise",
                "price",
                "start",
                "states",
                "ode",
                "next",
            )
            return [
                (name, {})
                for name in (self._names(written) if by_name and key != ("states",) else [written])
            ]
        family, inside = match[1], match[2].strip()
        if re.fullmatch(_NAME, inside) and inside not in self._plain:
            if not (self._states if key == ("states",) else self._families).get(family):
                raise UserError(f"give the range of {inside}, as in `{family}[{inside}=0..9]`.")
            index, values = inside, self._states.get(family) or self._families[family]
        else:
            index, values = self._range(inside, {})
        return [(member(family, i), {index: i} if index else {}) for i in dict.fromkeys(values)]

    def _names(self, text: Any) -> list[Any]:
        """In a list of names, `T` stands for all of its family, and `T[0..4]` for some."""
        if match := _INDEXED.fullmatch(str(text)):
            return [member(match[1], i) for i in self._range(match[2], {})[1]]
        if text not in self._families or text in self._plain:
            return [text]
        values = self._states.get(text) or self._families[text]
        return [member(text, i) for i in dict.fromkeys(values)]

    def _constraints(self, entry: Any, key: Key) -> Iterator[Any]:
        text = entry.get("expression") if isinstance(entry, dict) else entry
        if not (isinstance(text, str) and (match := _FOR.fullmatch(text))):
            yield self.value(entry, {}, key)
            return
        index, values = self._at(key, self._range, match[2], {})
        entry = entry | {"expression": match[1]} if isinstance(entry, dict) else match[1]
        yield from (self.value(entry, {index: i}, key) for i in values)

    def _range(self, text: str, indices: Indices) -> tuple[str, list[int]]:
        """The index's name, if it has one, and its values. Both ends are included."""
        if not (match := _RANGE.fullmatch(text)):
            if ":" in text:
                raise UserError(f"write the range {text!r} with two points, as in `i=0..9`.")
            return "", [self._whole(text, indices)]
        if match[1] in self._plain:
            raise UserError(f"the index {match[1]} has the name of something else. Rename it.")
        first, last = (self._whole(each, indices) for each in match.group(2, 3))
        if not 0 <= last - first < MAX_RANGE:
            raise UserError(f"{first}..{last} must hold between 1 and {MAX_RANGE:,} values.")
        return match[1] or "", list(range(first, last + 1))

    def _whole(self, text: str, indices: Indices) -> int:
        value = self._constants.value(parse(self._text(text, indices)))
        if not abs(value) < 1e6 or abs(value - round(value)) > 1e-9:
            raise UserError(f"the index `{text.strip()}` is {value:g}, and no whole number.")
        return round(value)

    def _text(self, text: str, indices: Indices) -> str:
        self._work += 1
        if self._work > MAX_WORK:
            raise UserError("the sums and ranges are too large to write out.")
        if match := _SUM.search(text):
            term, rule, rest = _arguments(text[match.end() :])
            index, values = self._range(rule, indices)
            terms = (self._text(term, {**indices, index: i}) for i in values)
            before, after = (self._text(part, indices) for part in (text[: match.start()], rest))
            return f"{before}({' + '.join(f'({each})' for each in terms)}){after}"
        text = _INDEXED.sub(lambda found: self._member(found[1], found[2], indices), text)
        for index, value in indices.items():
            text = re.sub(rf"(?<![\w.]){index}(?!\w)", f"({value})", text) if index else text
        return text

    def _member(self, family: str, inside: str, indices: Indices) -> str:
        index = self._whole(inside, indices)
        if self._checks_members and member(family, index) not in self._known:
            raise UserError(
                f"there is no {family}[{index}]. If it lies beyond a boundary, give it under "
                f"`define`, as in `{family}[-1]: {family}[0]`."
            )
        return member(family, index)

    def _at(self, key: Key, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except UserError as error:
            raise ConfigError(key, str(error)) from None


def _arguments(text: str) -> tuple[str, str, str]:
    """From after `sum(`: the term, the range, and what follows the bracket."""
    depth, comma = 0, None
    for place, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            comma = place
        if depth < 0 and comma is not None and ".." in text[comma:place]:
            return text[:comma], text[comma + 1 : place], text[place + 1 :]
        if depth < 0:
            break
    raise UserError("write a sum as `sum(T[j]^2, j=0..9)`.")
