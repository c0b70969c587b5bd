"""Which column of a log holds each of the config's names."""

import re
from collections.abc import Mapping, Sequence

from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import UserError, unknown
from manifold_mpc.tabular.names import folded, split_unit
from manifold_mpc.tabular.positions import is_position
from manifold_mpc.tabular.sheet import Sheet

# The optional columns, and the headings that are taken for each, best first.
OPTIONAL: dict[str, Sequence[str]] = {
    "trajectory": ("trajectory", "trajectory_id", "traj", "episode", "run", "run_id"),
    "step": ("step",),
    "time": (
        "time timestamp time_stamp datetime date_time time_s time_sec time_ms t t_s seconds "
        "elapsed zeit zeitstempel temps tiempo date datum"
    ).split(),
    "split": ("split",),
    "cost": ("cost",),
    "status": ("status", "return_status", "solver_status", "success"),
}
_STEP = r"_(0|[1-9][0-9]{0,2})"


def wanted_headings(problem: Problem, mapping: Mapping[str, str]) -> list[str]:
    """Returns the headings by which a log's header is recognized."""
    valid = [*problem.point, *problem.inputs, *OPTIONAL]
    for name in mapping:
        if name not in valid and re.sub(f"{_STEP}$", "", name) not in problem.inputs:
            raise UserError(
                f"columns: {unknown('name', name, valid)} "
                "The config's name comes first, and the log's after it."
            )
    return [
        *[mapping.get(name, name) for name in problem.point],
        *[mapping.get(f"{name}_0", mapping.get(name, f"{name}_0")) for name in problem.inputs],
    ]


class Columns:
    """Matches the config's names to a log's columns. `found` holds the index for each name."""

    def __init__(self, sheet: Sheet, problem: Problem, mapping: Mapping[str, str]) -> None:
        self._sheet, self._mapping = sheet, mapping
        self._bare = [split_unit(name)[0] for name in sheet.names]
        own = [name for name in (*problem.point, *problem.inputs) if name not in mapping]
        self._reserved = {*own, *mapping.values()}
        self.found: dict[str, int] = {}
        for name in sorted(mapping.keys() - problem.inputs.keys()):
            self._require(name, mapping[name])
        for name in problem.point:
            if name not in self.found and not (name in problem.past_inputs and self._lacks(name)):
                self._require(name, name)
        self.horizon = max([self._find_input(name) for name in problem.inputs])
        for name in problem.inputs:
            for step in range(self.horizon):
                if f"{name}_{step}" not in self.found:
                    self._require(f"{name}_{step}", f"{mapping.get(name, name)}_{step}")
        for name, headings in OPTIONAL.items():
            for heading in headings:
                if name in self.found or (name == "time" and "step" in self.found):
                    break
                if (
                    place := self._find(heading, lenient=heading != name or name == "time")
                ) is not None:
                    self.found[name] = place

    def unused(self) -> list[str]:
        """Returns the headings that no name was matched to."""
        names = enumerate(self._sheet.names)
        return [name for place, name in names if name and place not in self.found.values()]

    def differs_in_case(self, name: str, letter: str) -> bool:
        """Whether the column for `name` was found as nothing but `letter` in its other case."""
        mapped = name in self._mapping or letter in self._mapping
        return not mapped and self._bare[self.found[name]] == letter.swapcase()

    def _find_input(self, name: str) -> int:
        """Finds an input's first column, and returns the length of its logged sequence."""
        heading, first = self._mapping.get(name, name), f"{name}_0"
        numbers = [int(m[1]) for key in self._mapping if (m := re.fullmatch(name + _STEP, key))]
        pattern = re.compile(re.escape(folded(split_unit(heading)[0])) + _STEP)
        if name in self._mapping and heading in self._sheet.names and first not in self.found:
            self._require(first, heading)
        elif first not in self.found:
            free = [each for i, each in enumerate(self._bare) if i not in self.found.values()]
            numbers += [int(m[1]) for each in free if (m := pattern.fullmatch(folded(each)))]
            if (place := self._find(f"{heading}_0")) is None and not numbers:
                place = self._find(heading)
            if place is None:
                if numbers:
                    hint = f"Steps count from zero: {name}_0, {name}_1, ... "
                    raise self._missing(first, f"{heading}_0", hint)
                raise self._missing(name, heading)
            self.found[first] = place
        else:  # the first step was mapped; later ones may go by their own names
            numbers += [int(m[1]) for each in self.unused() if (m := pattern.fullmatch(each))]
        return max(numbers, default=0) + 1

    def _lacks(self, heading: str) -> bool:
        return self._find(heading) is None

    def _require(self, name: str, heading: str) -> None:
        if (place := self._find(heading)) is None:
            raise self._missing(name, heading)
        self.found[name] = place

    def _find(self, heading: str, lenient: bool = False) -> int | None:
        """The closest spelling wins. A column that another name has is not taken again."""
        names = self._sheet.names
        bare, unit = split_unit(heading)
        free = [i for i in range(len(names)) if i not in self.found.values()]
        others = self._reserved - {heading}
        free = [i for i in free if names[i] not in others]
        loose = [i for i in free if self._bare[i] not in others]
        found = (
            [i for i in free if names[i] == heading]
            or [i for i in loose if not unit and self._bare[i] == bare]
            or [i for i in loose if folded(names[i]) == folded(heading)]
            or [i for i in loose if not unit and folded(self._bare[i]) == folded(bare)]
        )
        if len(found) > 1 and not lenient:
            first, second = (names[i] for i in found[:2])
            fix = "Remove or rename one."
            if first != second:
                fix = f"Choose {first!r} or {second!r} under `columns`."
            raise self._sheet.bad_header(
                f"columns {found[0] + 1} and {found[1] + 1} are both named {heading!r}. {fix}"
            )
        return found[0] if len(found) == 1 else None

    def _missing(self, name: str, heading: str, hint: str = "") -> UserError:
        for other, place in self.found.items():
            if self._sheet.names[place] == heading:
                return self._sheet.bad_header(
                    f"the column {heading!r} cannot be both {other} and {name}. Check `columns`."
                )
        if self._sheet.by_position:
            return self._sheet.bad_header(
                f"there is no header, and no column {heading!r} with values. Give the position of "
                f"{name}, counted from 1, as in `columns: {{{name}: 1}}`."
            )
        if is_position(heading):
            hint += "Positions are for files without a header. "
        reason = unknown("column", heading, filter(None, self._sheet.names))
        reason = reason.replace("unknown", "there is no", 1).replace("Valid:", "The header has:")
        return self._sheet.bad_header(
            f"{reason} {hint}To name it, write `columns: {{{name}: ...}}` beside `data`."
        )
