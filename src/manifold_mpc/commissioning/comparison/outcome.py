"""A comparison from start to finish, as `manifold_mpc.compare` describes it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from manifold_mpc.commissioning.arguments import ControllerLike, PathLike, page_path
from manifold_mpc.commissioning.comparison.responses import Response, response_plot, responses
from manifold_mpc.commissioning.comparison.sides import Saved, controllers_in, paired
from manifold_mpc.commissioning.page import Finding, Table, summary, write_page
from manifold_mpc.commissioning.settings import VALIDATION_KEYS, differences, evaluated_settings
from manifold_mpc.export.c.source import count_weights
from manifold_mpc.files import Record
from manifold_mpc.runtime.controller import Controller

_OF_TRAINING = ("seed", "parametrization", "sampling", "data", "embedding", "maps", "sweep")
# The figures of a verdict that are shown, with their headings and formats.
_FIGURES = {
    "cost_ratio": ("mean cost ratio", ".4f"),
    "worst_cost_ratio": ("worst cost ratio", ".4f"),
    "overstep": ("constraint violation", ".3%"),
    "offset": ("steady-state offset from the MPC", ".3%"),
    "chain_cost_ratio": ("mean cost ratio on the true plant", ".4f"),
    "chain_set_point_error": ("set point error on the true plant", ".3%"),
    "starts": ("initial states", ","),
}
_MOST_PRINTED = 20  # settings of a system
_WIDEST_PRINTED = 36  # characters of a value


@dataclass(frozen=True, repr=False)
class SideBySide:
    """How two controllers or results folders differ. Printing it shows a summary.

    Attributes
    ----------
    settings : pandas.DataFrame
        The `system`, the `setting`, and its values `A` and `B` as text, wherever those differ.
    verdicts : pandas.DataFrame
        A row for each `system`, `side` and `controller`, best first, with its verdict's figures.
    responses : pandas.DataFrame
        The `value` of each `variable`, by `system`, `side`, `run` and `time`.
    notes : list of str
        What could not be compared.
    report : Path or None
        The page that was written.
    """

    settings: pd.DataFrame
    verdicts: pd.DataFrame
    responses: pd.DataFrame
    notes: list[str]
    report: Path | None
    _lines: list[str]

    def __repr__(self) -> str:
        return "\n".join([*self._lines, summary([], self.notes, self.report)]).rstrip()


def compare(first: ControllerLike, second: ControllerLike, report: PathLike | None) -> SideBySide:
    """Compares the best controllers of each system, and writes the page if `report` names one."""
    page, sides = page_path(report, first, second), [controllers_in(first), controllers_in(second)]
    pairs = paired(*sides)
    notes = [
        f"Only {label} has the system `{name}`."
        for label, side, compared in zip("AB", sides, zip(*pairs, strict=True), strict=True)
        for name in side
        if name not in compared
    ]
    findings, tables, plots, settings = [], [], [], []
    verdicts: list[Record] = []
    curves: list[pd.DataFrame] = []
    for names in pairs:
        title = " and ".join(dict.fromkeys(names))
        ranked = [side[name] for side, name in zip(sides, names, strict=True)]
        best = [each[0] for each in ranked]
        differing, more = _differing_settings(*[each.controller for each in best])
        both, remarks = responses(*best)
        notes += [f"{title}: {note}" if pairs[1:] else note for note in (*more, *remarks)]
        for label, saved in zip("AB", best, strict=True):
            controller = saved.controller
            findings.append(Finding(f"{title}, {label}:", controller.verdict, controller.reason))
        tables += [
            Table(f"{title}: verdicts", ["", "A", "B"], _verdict_rows(best, both)),
            Table(f"{title}: settings that differ", ["setting", "A", "B"], differing),
            Table(f"{title}: all controllers", ["controller", "A", "B"], _all_verdicts(ranked)),
        ]
        plots += [response_plot(both, title)] if both and page else []
        settings += [[title, *row] for row in differing]
        verdicts += _verdict_records(title, ranked)
        curves += _curves(title, both)
    labels = [
        "the given controller" if isinstance(s, Controller) else f"`{s}`" for s in (first, second)
    ]
    subject = "A is {}, and B is {}.".format(*labels)
    if page:
        parts = {"findings": findings, "notes": notes, "tables": tables, "plots": plots}
        write_page(page, "Comparison of controllers", subject=subject, **parts)  # type: ignore[arg-type]
    columns = ["system", "side", "run", "variable", "time", "value"]
    return SideBySide(
        settings=pd.DataFrame(settings, columns=["system", "setting", "A", "B"]),
        verdicts=pd.DataFrame(verdicts),
        responses=pd.concat(curves, ignore_index=True) if curves else pd.DataFrame(columns=columns),
        notes=notes,
        report=page,
        _lines=[subject, *[line for table in tables for line in _printed(table)]],
    )


def _differing_settings(
    first: Controller, second: Controller
) -> tuple[list[tuple[str, str, str]], list[str]]:
    """Returns the settings that differ, and notes."""
    both = [_settings(first), _settings(second)]
    notes = []
    if lacking := [label for label, each in zip("AB", both, strict=True) if "goal" not in each]:
        notes.append(f"`goal`, `stress` and `closed_loop` are not saved in {' or '.join(lacking)}.")
        both = [{k: v for k, v in each.items() if k not in VALIDATION_KEYS} for each in both]
    if not (found := differences(*both)):
        same = first.identifier and first.identifier == second.identifier
        notes.append(
            "The two controllers are the same." if same else "No recorded setting differs."
        )
    return found, notes


def _settings(controller: Controller) -> Record:
    settings = controller.settings
    training = {key: settings.get(key) for key in _OF_TRAINING}
    return evaluated_settings(controller) | training | {"controller": settings.get("definition")}


def _verdict_rows(best: list[Saved], both: list[Response]) -> list[list[str]]:
    controllers = [each.controller for each in best]
    rows = [
        ["controller", *[each.title for each in best]],
        ["identifier", *[each.identifier or "" for each in controllers]],
        ["verdict", *[each.verdict for each in controllers]],
    ]
    for key, (heading, style) in _FIGURES.items():
        values = [each.settings.get("verdict", {}).get(key) for each in controllers]
        if values != [None, None]:
            rows.append([heading, *["" if v is None else format(v, style) for v in values]])
    rows.append(["weights", *[f"{count_weights(each):,}" for each in controllers]])
    for run, costs in enumerate(zip(*[each.costs for each in both], strict=True), 1):
        rows.append([f"cost of run {run}", *[f"{cost:.6g}" for cost in costs]])
    return rows


def _all_verdicts(ranked: list[list[Saved]]) -> list[list[str]]:
    """Returns the verdict of each controller on both sides, if a side has more than one."""
    words = [{saved.title: saved.controller.verdict for saved in side} for side in ranked]
    titles = words[0] | words[1] if max(map(len, ranked)) > 1 else {}
    return [[title, *[side.get(title, "") for side in words]] for title in titles]


def _verdict_records(system: str, ranked: list[list[Saved]]) -> Iterator[Record]:
    for label, side in zip("AB", ranked, strict=True):
        for saved in side:
            controller = saved.controller
            names = {"system": system, "side": label, "controller": saved.title}
            verdict = {"identifier": controller.identifier, "verdict": controller.verdict}
            yield names | verdict | controller.settings.get("verdict", {})


def _curves(system: str, both: list[Response]) -> Iterator[pd.DataFrame]:
    for label, response in zip("AB", both, strict=False):
        for name, runs in response.signals.items():
            for run, values in enumerate(runs, 1):
                names = {"system": system, "side": label, "run": run, "variable": name}
                yield pd.DataFrame(names | {"time": response.time, "value": values})


def _printed(table: Table) -> Iterator[str]:
    """Yields a table as plain text, without its further rows and the ends of long values."""
    if not table.rows:
        return
    rows = [[str(cell) for cell in row] for row in (table.headings, *table.rows[:_MOST_PRINTED])]
    for row in rows:
        row[1:] = [
            c if len(c) <= _WIDEST_PRINTED else f"{c[: _WIDEST_PRINTED - 3]}..." for c in row[1:]
        ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield f"\n{table.title}"
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
    if left := len(table.rows[_MOST_PRINTED:]):
        yield f"  ... and {left} more"
