"""What `identify` returns, and the words in which it is reported."""

import math
import textwrap
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from manifold_mpc.commissioning.identification.estimation.scores import Score
from manifold_mpc.commissioning.page import Finding, Table


@dataclass(frozen=True, repr=False)
class Identification:
    """The constants that were fitted to logs. Printing it shows the summary.

    Attributes
    ----------
    system : str
        The system's name.
    constants, first_guess : dict
        The fitted value of each constant, and the value that the config has.
    intervals : dict
        The 95% confidence interval of each constant, as (low, high).
    uncertain : dict
        The suggested ranges.
    undetermined : list of str
        The constants that the data do not determine.
    inseparable : list of list of str
        The groups of constants and estimated parameters that the data cannot tell apart.
    initial_states : list of dict
        The estimate of each log's initial state.
    noise, process_noise : dict
        The fitted standard deviation of each sensor's noise, and of each state's in one sample.
    scores : dict
        The `Score` of each sensor.
    span : int
        The number of the logs' samples over which the scores predict.
    missing, rejected : dict
        The number of each column's values that were missing, and that were passed over as bad.
    converged : bool
        Whether the optimizer converged.
    findings, notes : list
        The summary's conclusions, and its remarks on the logs.
    config : dict
        The config to lay over the user's.
    output, report : Path or None
        The files of that config and of the page, if they were written.
    """

    system: str
    constants: dict[str, float]
    first_guess: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    uncertain: dict[str, tuple[float, float]]
    undetermined: list[str]
    inseparable: list[list[str]]
    initial_states: list[dict[str, float]]
    noise: dict[str, float]
    process_noise: dict[str, float]
    scores: dict[str, Score]
    span: int
    missing: dict[str, int]
    rejected: dict[str, int]
    converged: bool
    findings: list[Finding]
    notes: list[str]
    config: dict[str, Any]
    output: Path | None
    report: Path | None

    def __repr__(self) -> str:
        table = constants_table(self)
        rows = [[str(cell) for cell in row] for row in (table.headings, *table.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        sentences = [*map(str, self.findings), *self.notes]
        if files := [str(file) for file in (self.output, self.report) if file]:
            sentences.append(f"Wrote {' and '.join(files)}.")
        wrapped = [
            textwrap.fill(
                each, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
            )
            for each in sentences
        ]
        return "\n".join([f"Constants of {self.system}:", *lines, "", *wrapped])


def constants_table(result: Identification) -> Table:
    """Returns the constants, each with as many digits as its interval warrants."""
    rows = []
    for name, value in result.constants.items():
        low, high = result.intervals[name]
        digits, interval = 4, "unbounded"
        if math.isfinite(high - low):
            precision = max(abs(value) / (high - low), 1.0)
            digits = min(3 + math.floor(math.log10(precision)), 7)
            interval = f"{low:.{digits}g} to {high:.{digits}g}"
        suggested = (
            "[{:.7g}, {:.7g}]".format(*ends) if (ends := result.uncertain.get(name)) else "-"
        )
        rows.append(
            [name, f"{result.first_guess[name]:g}", f"{value:.{digits}g}", interval, suggested]
        )
    return Table(
        "Constants", ["constant", "first guess", "fitted", "95% interval", "uncertain"], rows
    )


def tables(result: Identification, logs: list[str]) -> list[Table]:
    """Returns the tables of the page."""
    ahead = f"{result.span} ahead"
    errors = ["1 ahead", "1 ahead, held out", ahead, f"{ahead}, held out", "the same, first guess"]
    return [
        constants_table(result),
        Table(
            "Root-mean-square errors of predictions, by the number of samples ahead",
            ["sensor", "fitted noise", *errors],
            [[name, result.noise[name], *astuple(each)] for name, each in result.scores.items()],
        ),
        Table(
            "Initial states and process noise",
            ["state", *logs, "noise in one sample"],
            [
                [name, *[state.get(name) for state in result.initial_states], noise]
                for name, noise in result.process_noise.items()
            ],
        ),
        Table(
            "Values that were passed over",
            ["column", "missing", "bad"],
            [[name, count, result.rejected[name]] for name, count in result.missing.items()],
        ),
    ]
