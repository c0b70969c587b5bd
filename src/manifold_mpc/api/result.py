"""The results of a run, as `manifold_mpc.run` returns them."""

from html import escape
from pathlib import Path

import pandas as pd

from manifold_mpc.errors import UserError, unknown
from manifold_mpc.report.columns import COLUMNS
from manifold_mpc.report.terminal import verdict_lines
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.storage import load_as
from manifold_mpc.scoring.results import Summary


class Result:
    """The controllers, tables and report of a finished run. Printing it shows the verdicts.

    Parameters
    ----------
    folder : Path
        The results folder.
    systems : list of str
        The names of the systems that were run.

    Attributes
    ----------
    report : Path
        The path of `report.html`.
    """

    def __init__(self, folder: Path, systems: list[str]) -> None:
        self._folder, self.report = folder, folder / "report.html"
        self._summaries = {name: Summary.load(folder / name / "summary.json") for name in systems}

    def table(self, name: str) -> pd.DataFrame:
        """Reads one of the result tables.

        Parameters
        ----------
        name : str
            The name of a file in `tables/` without `.csv`, such as "verdicts".

        Returns
        -------
        pandas.DataFrame
            The table, with the columns of the file.
        """
        if name not in COLUMNS:
            raise UserError(unknown("table", name, COLUMNS))
        path = self._folder / "tables" / f"{name}.csv"
        return pd.read_csv(path, keep_default_na=False, na_values=["", "nan"])

    def controller(
        self, system: str, name: str | None = None, parametrization: str | None = None
    ) -> Controller:
        """Loads the best controller of a system. Its `verdict` may be `fail`.

        Parameters
        ----------
        system : str
            The name of the system.
        name : str, optional
            Considers only the controllers of this name, such as "auto".
        parametrization : str, optional
            Considers only the controllers of this parametrization.

        Raises
        ------
        ValueError
            If no such controller was fitted.
        """
        if system not in self._summaries:
            raise UserError(unknown("system", system, self._summaries))
        summary = self._summaries[system]
        entries = [summary.best, *summary.ranked] if summary.best else []
        for entry in entries:
            has_name = name in (None, entry.controller)
            if has_name and parametrization in (None, entry.parametrization):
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
        return f"<pre>{escape(repr(self))}</pre>"
