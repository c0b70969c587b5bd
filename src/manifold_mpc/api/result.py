"""What a run has left in its results folder."""

from html import escape
from pathlib import Path

import pandas as pd

from manifold_mpc.errors import UserError, unknown
from manifold_mpc.report.columns import COLUMNS
from manifold_mpc.report.terminal import verdict_lines
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.storage import load_as
from manifold_mpc.scoring.results import Summary

_COLOURS = {"pass": "#0173b2", "unknown": "#de8f05", "fail": "#d55e00"}


class Result:
    def __init__(self, folder: Path, systems: list[str]) -> None:
        self._folder, self.report = folder, folder / "report.html"
        self._summaries = {name: Summary.load(folder / name / "summary.json") for name in systems}

    def table(self, name: str) -> pd.DataFrame:
        """One of `tables/*.csv`, such as "verdicts"."""
        if name not in COLUMNS:
            raise UserError(unknown("table", name, COLUMNS))
        path = self._folder / "tables" / f"{name}.csv"
        return pd.read_csv(path, keep_default_na=False, na_values=["", "nan"])

    def controller(
        self, system: str, name: str | None = None, parametrization: str | None = None
    ) -> Controller:
        """The system's best, of all or of those named. Its `verdict` may be a fail."""
        if system not in self._summaries:
            raise UserError(unknown("system", system, self._summaries))
        summary = self._summaries[system]
        entries = [summary.best, *summary.ranked] if summary.best else []
        for entry in entries:
            if name in (None, entry.controller) and parametrization in (
                None,
                entry.parametrization,
            ):
                folder = self._folder / system / entry.parametrization / "controllers"
                return load_as(Controller, folder / entry.controller / "controller.npz")
        fitted = ", ".join(entry.title for entry in summary.ranked) or "none"
        raise UserError(f"{system} has no such controller. These were fitted: {fitted}.")

    def __repr__(self) -> str:
        lines = [
            line for each in self._summaries.items() for line in verdict_lines(*each, self._folder)
        ]
        return "\n".join([*lines, f"Open {self.report}"])

    def _repr_html_(self) -> str:
        boxes = []
        for name, summary in self._summaries.items():
            head, *rest = map(escape, verdict_lines(name, summary, self._folder, width=10_000))
            colour = _COLOURS[summary.best.verdict.verdict if summary.best else "fail"]
            style = f"border-left: 4px solid {colour}; padding-left: .6em"
            boxes.append(f'<p style="{style}"><b>{head}</b><br>{"<br>".join(rest)}</p>')
        return "".join(boxes) + f"<p>The report is <code>{escape(str(self.report))}</code></p>"
