"""Indexed names, as for the nodes of a rod. They are written out before a system is validated.

`T[i=0..39]` as a key stands for the keys T0 to T39, and `T[i-1]` in an expression for one of them.
A list under `define` stands for its elements, `k[0]`, `k[1]` and so on.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any

from manifold_mpc.config.language import constants
from manifold_mpc.config.language.expressions import MAX_DEPTH, MAX_LENGTH, parse
from manifold_mpc.config.language.members import INDEXED, NAME, Position, elements, member
from manifold_mpc.config.language.size import Budget
from manifold_mpc.errors import ConfigError, Key, UserError

MAX_RANGE = 5000  # also the most names that any section may have
MAX_INDEX = 1_000_000
_PART = 8  # the characters that a value, a term or an index counts for, beyond its own text
_RANGE = re.compile(rf"\s*+(?:({NAME})\s*+(?:=|(?<=\s)in\s))?(.+?)\.\.(.+)", re.DOTALL)
_SUM = re.compile(r"(?<![\w.])sum\s*\(")
_FOR = re.compile(r"(.*)\sfor\s", re.DOTALL)
_PUNCTUATION = re.compile(r"[][(),]")
_VARIABLE = re.compile(rf"(?<![\w.])(?>{NAME})(?!\s*[(\[])")
_DECLARING = ("states", "inputs", "references", "parameters", "define")
_BY_NAME = ("sensors", "noise", "price", "start", "states", "ode", "next")
_VERBATIM = ("data", "python", "columns", "sheet", "solved_status", "log")
Indices = Mapping[str, int]


def systems_written_out(systems: dict[Any, Any]) -> dict[Any, Any]:
    """Writes out all systems within one limit on their size, before any of them is parsed.

    A system with another mistake stays as it is, so that its validation reports the mistake.
    """
    budget, written = Budget(), dict(systems)
    for name, system in systems.items():
        try:
            written[name] = written_out(system, budget)
        except ConfigError as error:
            if budget.is_exceeded:
                raise ConfigError((name, *error.key), error.message) from None
    return written


def written_out(system: Any, budget: Budget | None = None) -> Any:
    """Returns the system with its indices, ranges, sums and lists expanded into plain names."""
    if not isinstance(system, dict):
        return system
    budget = budget or Budget()
    _at((), budget.spend_on, system)
    has_lists = any(isinstance(each, list) for each in _definitions(system).values())
    if not (has_lists or re.search(r"\w ?\[|sum ?\(|\.\.", str(system))):
        return system
    return _Writer(system, budget).value(system, {}, ())


class _Writer:
    """Expands the indexed names of one system, within a budget of characters."""

    def __init__(self, system: dict[str, Any], budget: Budget) -> None:
        self._constants, self._budget = constants.Constants(system), budget
        self._plain: set[object] = set()
        self._families: dict[str, list[int]] = {}
        self._states: dict[str, list[int]] = {}
        self._lists: dict[str, dict[Position, Any]] = {}
        self._listed: dict[Any, dict[str, Any]] = {}  # the members that each key's list gives
        self._known: set[object] | None = None  # None while a member need not be among them
        self._depth = 0
        for written, value in _definitions(system).items():
            if isinstance(value, list):
                _at(("define", written), self._declare_list, written, value)
        starts = system.get("starts") if isinstance(system.get("starts"), dict) else {}
        for section in _DECLARING:
            self._declare((section,), system.get(section))
        self._declare(("starts", "variables"), (starts or {}).get("variables"))
        for written, listed in self._listed.items():
            if taken := sorted(listed.keys() & self._plain):
                raise ConfigError(
                    ("define", written),
                    f"one of its elements is called {taken[0]}, and so is something else. "
                    "Rename one.",
                )
        if not system.get("python"):
            members = {member(f, i) for f, own in self._families.items() for i in own}
            self._known = self._plain | members

    def _declare_list(self, written: Any, listed: list[Any]) -> None:
        match = INDEXED.fullmatch(str(written))
        family = match[1] if match else str(written)
        found = elements(listed, self._range(match[2], {})[1] if match else None)
        if family in self._lists:
            raise UserError(f"{family} has a list already. Join the two.")
        self._lists[family] = found
        self._listed[written] = {member(family, *at): each for at, each in found.items()}
        self._constants.texts.update(self._listed[written])
        if not self._is_matrix(family):
            self._families[family] = [index for (index,) in found]

    def _declare(self, section: Key, listed: Any) -> None:
        """Notes the names of a section, before anything that uses them is written out."""
        names: set[str] = set()
        for key in listed if isinstance(listed, dict | list) else ():
            if section == ("define",) and key in self._listed:
                names.update(self._listed[key])
            elif match := INDEXED.fullmatch(str(key)):
                own = _at((*section, str(key)), self._declare_members, section, match[1], match[2])
                names.update(own)
                if section == ("define",) and match[1] in self._lists and isinstance(listed, dict):
                    self._constants.texts.update(dict.fromkeys(own, listed[key]))
            else:
                self._plain.add(str(key))
            if len(names) > MAX_RANGE:
                raise ConfigError(
                    (*section, str(key)),
                    f"written out, `{section[-1]}` has more than {MAX_RANGE:,} names, which is "
                    "above the limit of any section.",
                )

    def _declare_members(self, section: Key, family: str, inside: str) -> list[str]:
        if self._is_matrix(family):
            return [self._member(family, inside, {})]
        if re.fullmatch(NAME, index := inside.strip()) and index not in self._constants.texts:
            found = list(self._states.get(family, []))
        else:
            found = list(self._range(inside, {})[1])
        self._budget.spend(len(found) * (len(family) + _PART))
        self._families.setdefault(family, []).extend(found)
        if section == ("states",):
            self._states.setdefault(family, []).extend(found)
        if family in self._lists:
            self._lists[family].update(dict.fromkeys((i,) for i in found))
        return [member(family, i) for i in found]

    def _is_matrix(self, family: str) -> bool:
        return family in self._lists and (0, 0) in self._lists[family]

    def value(self, value: Any, indices: Indices, key: Key) -> Any:
        in_file = key in (("ode",), ("next",), ("linear",)) and isinstance(value, str)
        if in_file or value is None:
            return value
        if key and key[key[0] == "starts" and len(key) > 1] in _VERBATIM:
            return value
        if key[:1] == ("tables",) and len(key) == 2 and _is_in_file(value):
            return value
        _at(key, self._budget.spend, _PART)
        if isinstance(value, dict):
            return self._mapping(value, indices, key)
        if key == ("constraints",):
            listed = enumerate(value if isinstance(value, list) else [value])
            return [each for i, one in listed for each in self._constraints(one, (*key, i))]
        if key[0] == "parametrizations" or (len(key) == 1 and key[0] in (*_DECLARING, "sensors")):
            if isinstance(value, list) and all(isinstance(each, str) for each in value):
                return [name for each in value for name in _at(key, self._names, each)]
            if isinstance(value, str) and (names := _at(key, self._names, value))[1:]:
                return names
        if isinstance(value, list):
            return [self.value(each, indices, (*key, i)) for i, each in enumerate(value)]
        if not isinstance(value, str):
            return value
        if key[0] in ("linear", "cost") and len(key) == 2 and self._is_matrix(value):
            last_row, last_column = max(self._lists[value])
            columns = range(last_column + 1)
            return [[member(value, i, j) for j in columns] for i in range(last_row + 1)]
        return _at(key, self._text, value, indices)

    def _mapping(self, mapping: dict[Any, Any], indices: Indices, key: Key) -> dict[Any, Any]:
        """A single member overrides what a range or a list gave it, and keeps its place."""
        ranged: dict[Any, tuple[Any, Indices, Key]] = {}
        single: dict[Any, tuple[Any, Indices, Key]] = {}
        order: dict[Any, None] = {}
        for written, value in mapping.items():
            place = (*key, written)
            listed = self._listed.get(written, {}) if key == ("define",) else {}
            if listed and written in self._lists:
                members: list[tuple[Any, Indices]] = [(name, {}) for name in listed]
            else:
                members = _at(place, self._members, written, key)
            for name, own in members:
                taken = ranged if own or members[1:] or listed else single
                if name in taken:
                    raise ConfigError(place, f"this key gives {name} a second time.")
                taken[name] = listed.get(name, value), {**indices, **own}, place
                order[name] = None
        for name in ranged.keys() & single.keys():
            (shared, own, _), (value, _, place) = ranged[name], single[name]
            both = isinstance(shared, dict) and isinstance(value, dict)
            single[name] = shared | value if both else value, own, place
        return {name: self.value(*(single.get(name) or ranged[name])) for name in order}

    def _members(self, written: Any, key: Key) -> list[tuple[Any, Indices]]:
        if not (match := INDEXED.fullmatch(str(written))):
            if key in (("uncertain",), ("tunable",)):
                self._refuse_whole_lists(str(written))
            by_name = key and key[-1] in _BY_NAME and key != ("states",)
            return [(name, {}) for name in (self._names(written) if by_name else [written])]
        family, inside = match[1], match[2].strip()
        if self._is_matrix(family):
            return [(self._member(family, inside, {}), {})]
        values: Iterable[int]
        if re.fullmatch(NAME, inside) and inside not in self._plain:
            if not (self._states if key == ("states",) else self._families).get(family):
                raise UserError(f"give the range of {inside}, as in `{family}[{inside}=0..9]`.")
            index, values = inside, self._states.get(family) or self._families[family]
        else:
            index, values = self._range(inside, {})
        named = self._named(family, values)
        return [(name, {index: i} if index else {}) for name, i in named.items()]

    def _names(self, text: Any) -> list[Any]:
        """In a list of names, `T` stands for all of its family, and `T[0..4]` for some."""
        if match := INDEXED.fullmatch(str(text)):
            return list(self._named(match[1], self._range(match[2], {})[1]))
        if text not in self._families or text in self._plain:
            return [text]
        return list(self._named(text, self._states.get(text) or self._families[text]))

    def _named(self, family: str, values: Iterable[int]) -> dict[str, int]:
        """The index of each of these members, by the member's name."""
        values = list(values)
        self._budget.spend(len(values) * (len(family) + _PART))
        if family in self._lists:
            return {self._element(family, (i,)): i for i in values}
        return {member(family, i): i for i in values}

    def _constraints(self, entry: Any, key: Key) -> Iterator[Any]:
        text = entry.get("expression") if isinstance(entry, dict) else entry
        ranged = isinstance(text, str) and _FOR.match(text[: max(text.rfind(".."), 0)])
        if not ranged:
            yield self.value(entry, {}, key)
            return
        index, values = _at(key, self._range, str(text)[ranged.end() :], {})
        entry = entry | {"expression": ranged[1]} if isinstance(entry, dict) else ranged[1]
        yield from (self.value(entry, {index: i}, key) for i in values)

    def _range(self, text: str, indices: Indices) -> tuple[str, range]:
        """The index's name, if it has one, and its values. Both ends are included."""
        if not (match := _RANGE.fullmatch(text)):
            if ":" in text:
                raise UserError(f"write the range {text!r} with two points, as in `i=0..9`.")
            only = self._whole(text, indices)
            return "", range(only, only + 1)
        if match[1] in self._plain:
            raise UserError(f"the index {match[1]} has the name of something else. Rename it.")
        first, last = (self._whole(each, indices) for each in match.group(2, 3))
        if not 0 <= last - first < MAX_RANGE:
            raise UserError(f"{first}..{last} must hold between 1 and {MAX_RANGE:,} values.")
        return match[1] or "", range(first, last + 1)

    def _whole(self, text: str, indices: Indices) -> int:
        self._budget.spend(len(text) + _PART)
        if text in indices and text:
            return indices[text]
        is_plain = "[" not in text and "sum" not in text
        value = self._constants.value(
            parse(text if is_plain else self._text(text, indices)), indices
        )
        if not math.isfinite(value) or abs(value - round(value)) > 1e-9:
            raise UserError(f"the index `{text.strip()}` is {value:g}, not a whole number.")
        if abs(value) >= MAX_INDEX:
            raise UserError(
                f"the index `{text.strip()}` is {value:g}. A range holds at most {MAX_RANGE:,} "
                f"values, each below {MAX_INDEX:,} in size."
            )
        return round(value)

    def _text(self, text: str, indices: Indices) -> str:
        """An expression, written out. The work stops as soon as it is too long to be parsed."""
        if self._depth > MAX_DEPTH:
            raise UserError(f"the sums are nested more than {MAX_DEPTH} deep.")
        self._depth += 1
        written = ""
        for piece in self._pieces(text, indices):
            written += piece
            if len(written) > MAX_LENGTH:
                raise UserError(
                    f"written out, the expression is longer than the limit of {MAX_LENGTH:,} "
                    "characters. Name its parts under `define`."
                )
        self._depth -= 1
        return written

    def _pieces(self, text: str, indices: Indices) -> Iterator[str]:
        start = 0
        while match := _SUM.search(text, start):
            yield self._without_sums(text[start : match.start()], indices)
            term, rule, start = _sum_arguments(text, match.end())
            index, values = self._range(rule, indices)
            for i in values:
                opening = "(" if i == values[0] else " + "
                yield f"{opening}({self._text(term, {**indices, index: i})})"
            yield ")"
        yield self._without_sums(text[start:], indices)

    def _without_sums(self, text: str, indices: Indices) -> str:
        if not text:
            return text
        self._budget.spend(_PART)
        before = ""
        while "[" in text and text != before:  # from the inside out, as for `x[neighbour[i]]`
            before = text
            text = INDEXED.sub(lambda found: self._member(found[1], found[2], indices), text)
            if "[" in text:
                self._budget.spend(len(text))
        for index, value in indices.items():
            if index and index in text:
                text = re.sub(rf"(?<![\w.]){index}(?!\w)", f"({value})", text)
        self._budget.spend(len(text))
        self._refuse_whole_lists(text)
        return text

    def _member(self, family: str, inside: str, indices: Indices) -> str:
        position = tuple(self._whole(each, indices) for each in _subscripts(inside))
        if family in self._lists:
            return self._element(family, position)
        if len(position) > 1:
            raise UserError(f"{family} takes one index. Only a matrix under `define` takes two.")
        name = member(family, *position)
        if self._known is not None and name not in self._known:
            raise UserError(
                f"there is no {family}[{position[0]}]. If it lies beyond a boundary, give it under "
                f"`define`, as in `{family}[-1]: {family}[0]`."
            )
        return name

    def _element(self, family: str, position: Position) -> str:
        known = self._lists[family]
        if position not in known:
            raise UserError(
                f"there is no {family}{list(position)}. The elements of {family} go from "
                f"{family}{list(min(known))} to {family}{list(max(known))}."
            )
        return member(family, *position)

    def _refuse_whole_lists(self, text: str) -> None:
        for name in _VARIABLE.findall(text) if self._lists else ():
            if name in self._lists:
                first = f"{name}{list(min(self._lists[name]))}"
                raise UserError(f"{name} is a list. Name one element, as in `{first}`.")


def _definitions(system: dict[str, Any]) -> dict[Any, Any]:
    return system["define"] if isinstance(system.get("define"), dict) else {}


def _is_in_file(table: Any) -> bool:
    return isinstance(table, str) or (isinstance(table, dict) and "file" in table)


def _at(key: Key, function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls a function, and reports its error at a key."""
    try:
        return function(*arguments)
    except UserError as error:
        raise ConfigError(key, str(error)) from None


def _separators(text: str, start: int = 0) -> Iterator[int]:
    """The places of the commas outside brackets, and last that of a bracket that closes them."""
    depth = 0
    for match in _PUNCTUATION.finditer(text, start):
        depth += (match[0] in "([") - (match[0] in ")]")
        if depth < 0 or (match[0] == "," and not depth):
            yield match.start()
        if depth < 0:
            return


@lru_cache(maxsize=256)
def _subscripts(inside: str) -> list[str]:
    """The indices of `A[i, j]` or `A[i][j]`, from what the outer brackets hold."""
    inside = re.sub(r"\]\s*\[", ",", inside)
    places = [-1, *_separators(inside), len(inside)]
    return [inside[left + 1 : right].strip() for left, right in pairwise(places)]


@lru_cache(maxsize=256)
def _sum_arguments(text: str, start: int) -> tuple[str, str, int]:
    """The term and the range of a sum whose bracket opens before `start`, and where it ends."""
    match list(_separators(text, start)):
        case [*_, comma, end] if text[end] != "," and ".." in text[comma:end]:
            return text[start:comma], text[comma + 1 : end], end + 1
    raise UserError("write a sum as `sum(T[j]^2, j=0..9)`.")
