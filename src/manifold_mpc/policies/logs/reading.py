"""One file of a user's policies, as a table in the config's names."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from manifold_mpc.config.logs import Logs
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import SPLITS
from manifold_mpc.config.variables import earlier
from manifold_mpc.errors import UserError, unknown
from manifold_mpc.policies.logs import clock, order, statuses
from manifold_mpc.policies.logs.columns import Columns, wanted_headings
from manifold_mpc.policies.table import input_columns
from manifold_mpc.tabular import numbers
from manifold_mpc.tabular.formats import open_sheet
from manifold_mpc.tabular.names import NARROW, split_unit
from manifold_mpc.tabular.positions import is_position
from manifold_mpc.tabular.rows import statistics_at_end

_COUNTERS = "tkni"  # letters that logs use for the time or the number of a row
_TIME_UNIT = re.compile(r"[mun\u00b5]?s|secs?|seconds?|min|minutes?|h|hours?")


@dataclass(frozen=True)
class Log:
    """One file of policies, and how it was interpreted."""

    path: Path
    table: pd.DataFrame
    """Has `piece` and `step`; `trajectory` and `split` only if the file does."""
    headings: dict[str, str]
    """The file's heading for each name that was found."""
    units: dict[str, str]
    horizon: int
    ordered: bool
    """Whether the file says which rows belong together."""
    consecutive: bool
    """If it does not: whether it is one trajectory, or else each row is."""
    notes: list[str]


def read_log(path: Path, logs: Logs, problem: Problem) -> Log:
    """Reads one file of policies, or raises UserError with the row and column of a mistake."""
    return _Reader(path, logs, problem).log()


class _Reader:
    def __init__(self, path: Path, logs: Logs, problem: Problem) -> None:
        self.path, self.logs, self.problem = path, logs, problem
        self.sheet = open_sheet(path, wanted_headings(problem, logs.columns), logs.sheet)
        self.columns = Columns(self.sheet, problem, logs.columns)
        self.found = self.columns.found
        values = [*problem.point, *input_columns(list(problem.inputs), self.columns.horizon)]
        self.required = [name for name in values if name in self.found]
        self.absent = [name for name in problem.past_inputs if name not in self.found]
        self.numeric = [name for name in (*self.required, "step", "cost") if name in self.found]
        self.body = self.sheet.body(self.found.values(), [self.found[n] for n in self.numeric])
        self.notes: list[str] = []
        if not len(self.body.rows):
            raise UserError(f"{self.sheet.label}: there are no rows below the header.")

    def log(self) -> Log:
        places = [self.found[name] for name in self.numeric if name != "step"]
        mark = self.logs.decimal_mark or numbers.decimal_mark(self.sheet, self.body, places)
        table = self._numbers(mark)
        for name in self.numeric:
            self._check_case(name, table[name].to_numpy())
        table["status"] = self._statuses() if "status" in self.found else "solved"
        self._check_numbers(table)
        if "trajectory" in self.found:
            table["trajectory"] = self._labels("trajectory")
        if "split" in self.found:
            table["split"] = self._splits()
        table, ordered = self._arranged(table, mark)
        consecutive = self.logs.consecutive
        if consecutive is None:
            consecutive = bool(self.absent) or len(self.logs.files) > 1
        if not (ordered or consecutive):
            table = table.assign(piece=np.arange(len(table)), step=0)
        if self.absent:
            table = self._with_previous_inputs(table)

        if self.sheet.header_row and all(map(is_position, filter(None, self.sheet.names))):
            self.notes.append(
                f"Row {self.sheet.header_row} of {self.path.name} is taken for the header, so the "
                "numbers under `columns` are its headings. If it is data, remove it."
            )
        for what, rows in self.sheet.skipped.items():
            listed = ", ".join(map(str, rows[:5]))
            if len(rows) > 5:
                listed += f" and {len(rows) - 5:,} more"
            self.notes.append(f"{self.path.name}: skipped row(s) {listed}, as {what}.")
        if unused := ", ".join(self.columns.unused()):
            self.notes.append(f"These columns of {self.path.name} are not used: {unused}.")
        headings = {name: self.sheet.names[place] for name, place in self.found.items()}
        units = {name: unit for name in self.required if (unit := self._unit(name))}
        horizon = self.columns.horizon
        return Log(self.path, table, headings, units, horizon, ordered, consecutive, self.notes)

    def _with_previous_inputs(self, table: pd.DataFrame) -> pd.DataFrame:
        """Takes the absent previous inputs from the row before, and drops the rows with none.

        What was applied after a failed solve is not known.
        """
        solved = (table["status"] == "solved").to_numpy()
        before = order.row_before(table["piece"].to_numpy(), table["step"].to_numpy())
        known = (before >= 0) & solved[before]
        for name, depth in self.problem.depths.items():
            source = f"{name}_0"
            for column in (earlier(name, lag) for lag in range(1, max(depth, 1) + 1)):
                if column in self.absent:
                    table[column] = np.where(known, table[source].to_numpy()[before], np.nan)
                source = column
        dropped = solved & table[self.absent].isna().any(axis=1).to_numpy()
        absent = ", ".join(self.absent)
        if solved.any() and dropped.sum() == solved.sum():
            raise self.sheet.bad_header(
                f"there is no column for {absent}, and no row has the solved rows just before it "
                "to take that from. Add it, name it under `columns`, or log consecutive steps."
            )
        self.notes.append(
            f"{self.path.name} has no column for {absent}, so that is taken from the rows before. "
            f"{dropped.sum():,} row(s) at the start of a trajectory, or after a gap or a failed "
            "solve, have no such rows and are left out."
        )
        return table[~dropped]

    def _unit(self, name: str) -> str:
        place = self.found[name]
        return split_unit(self.sheet.names[place])[1] or self.sheet.units.get(place, "")

    def _numbers(self, mark: str) -> pd.DataFrame:
        """Without the last rows, if they sum up the others."""
        table = pd.DataFrame(
            {n: numbers.values(self.body, self.found[n], mark) for n in self.numeric}
        )
        kept = len(table) - statistics_at_end(table[self.required].to_numpy())
        for row in self.body.rows[kept:]:
            self.sheet.skip("the sum or the mean of the rows above", row)
        self.body = self.body.first(kept)
        return table[:kept].copy()

    def _check_numbers(self, table: pd.DataFrame) -> None:
        solved = (table["status"] == "solved").to_numpy()
        for name in self.numeric:
            needed = (solved & (name != "cost")) | (name == "step")
            bad = table[name].isna().to_numpy()
            numbers.check(self.sheet, self.body, self.found[name], bad, needed)
        if "step" in table:
            not_whole = (table["step"] % 1 != 0) | (table["step"].abs() > 1e15)
            for place in np.flatnonzero(not_whole)[:1]:
                raise self._bad(
                    place,
                    "step",
                    f"a step must be a whole number, not {table['step'][place]:g}. If this is the "
                    "time, name it as `time` under `columns`, and have no `step`.",
                )

    def _check_case(self, name: str, values: np.ndarray) -> None:
        """In a symbol of one letter, the case has meaning: t is seldom T."""
        letter = name.removesuffix("_0")
        heading = self.sheet.names[self.found[name]]
        if len(letter) > 1 or not self.columns.differs_in_case(name, letter):
            return
        others = [
            each
            for each in self.columns.unused()
            if each[0].lower() == letter.lower() and not each.lower().startswith("time")
        ]
        counts = letter.lower() in _COUNTERS and (
            clock.evenly_spaced(values)
            or (clock.runs_one_way(values) and "time" not in self.found)
            or _TIME_UNIT.fullmatch(self._unit(name))
        )
        if counts or others:
            why = "its values look like the time" if counts else f"there is also {others[0]!r}"
            raise self.sheet.bad_header(
                f"there is no column {letter!r}. {heading!r} differs in case, and {why}. Name the "
                f"right one beside `data`, as in `columns: {{{letter}: {[*others, heading][0]}}}`."
            )
        self.notes.append(f"The column {heading} of {self.path.name} is taken for {letter}.")

    def _bad(self, place: int, name: str, problem: str) -> UserError:
        return self.sheet.bad_cell(self.body.rows[place], self.found[name], problem)

    def _labels(self, name: str) -> list[str]:
        cells = [cell.translate(NARROW) for cell in self.body.texts(self.found[name])]
        if "" in cells:
            raise self._bad(cells.index(""), name, "the cell is empty. Fill it in every row.")
        return cells

    def _splits(self) -> list[str]:
        cells = self._labels("split")
        for cell in dict.fromkeys(cells):
            if cell.lower() not in SPLITS:
                raise self._bad(cells.index(cell), "split", unknown("split", cell, SPLITS))
        return [cell.lower() for cell in cells]

    def _statuses(self) -> list[str]:
        cells, solved = self._labels("status"), self.logs.solved_status
        distinct = list(dict.fromkeys(cells))
        if not solved and self.sheet.names[self.found["status"]].lower() == "success":
            solved = [1, *[each for each in distinct if statuses.translate(each, []) == "solved"]]
        for cell in filter(statuses.is_code, () if solved else distinct):
            raise self._bad(
                cells.index(cell),
                "status",
                f"the code {cell} is ambiguous: success is 0 in acados and 1 in MATLAB. "
                "Say which beside `data`, as in `solved_status: [0]`.",
            )
        meaning = {cell: statuses.translate(cell, solved) for cell in distinct}
        strange = [
            c for c in distinct if meaning[c] != "solved" and not statuses.is_known_failure(c)
        ]
        if strange and not solved:
            self.notes.append(
                f"In {self.path.name}, {', '.join(map(repr, strange[:5]))} under `status` count(s) "
                "as failure. If that is wrong, list the successes under `solved_status`."
            )
        return [meaning[cell] for cell in cells]

    def _times(self, table: pd.DataFrame, mark: str) -> np.ndarray | None:
        """A time column that the config does not name is used only if it behaves like one."""
        if "time" not in self.found or "time" in self.problem.point:
            return None
        named = "time" in self.logs.columns
        try:
            times = clock.read_times(self.sheet, self.body, self.found["time"], mark)
        except UserError as error:
            if named or not ("trajectory" in table or isinstance(error, clock.NoTimes)):
                raise
            self.notes.append(f"Rows are taken in the file's order. {error}")
        else:
            labels = pd.factorize(table.get("trajectory", np.zeros(len(table))))[0]
            if named or order.is_clock(times, labels):
                return times
        del self.found["time"]
        return None

    def _arranged(self, table: pd.DataFrame, mark: str) -> tuple[pd.DataFrame, bool]:
        counted = "step" in table
        ticks = table["step"].to_numpy() if counted else self._times(table, mark)
        if ticks is None:
            return order.in_file_order(table, self.body.rows), "trajectory" in table
        try:
            return order.arrange(table, ticks, counted), True
        except order.OutOfOrder as error:
            place, name = error.args[0], "step" if counted else "time"
            raise self._bad(
                place,
                name,
                f"{self.body.texts(self.found[name])[place]!r} is out of order, and other rows "
                "have it too, so the runs cannot be told apart. Add a `trajectory` column, or "
                "sort the rows run by run.",
            ) from None
