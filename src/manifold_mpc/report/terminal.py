"""A system's verdict as plain text."""

import textwrap
from collections.abc import Iterator
from pathlib import Path

from manifold_mpc.report.advice import solver_is_fast_enough
from manifold_mpc.report.verdict_table import HEADINGS, requirement_rows, verdict_word
from manifold_mpc.scoring.results import Summary
from manifold_mpc.validation.metrics.verdict import Verdict

# The verdicts differ at a glance in any log or terminal, without colour and in ASCII alone.
_RULES = {"pass": "=", "fail": "#", "unknown": "?"}
_WIDTH = 96


def verdict_lines(name: str, summary: Summary, results: Path) -> Iterator[str]:
    """Yields the verdict of the system `name`, its table, the evidence and the controller's files.

    `results` is the results folder.
    """
    word = verdict_word(summary)
    yield banner(word)
    if not (best := summary.best):
        yield f"{name}: there is no controller"
        return
    yield f"{name}: {word}, {best.title}"
    yield from evidence_lines(best.verdict, solver_is_fast_enough(summary))
    folder = results / name / best.parametrization / "controllers" / best.controller
    yield f"  {folder / 'controller'}.{{npz,c,h}}"


def banner(word: str) -> str:
    """Returns the line that announces a verdict."""
    return f"{_RULES[word] * 4} {word.upper()} ".ljust(_WIDTH, _RULES[word])


def evidence_lines(verdict: Verdict, *remarks: str | None) -> Iterator[str]:
    """Yields a verdict's table, its reason, and any remarks."""
    yield from _table(verdict)
    for text in filter(None, [verdict.reason, *remarks]):
        yield textwrap.indent(textwrap.fill(text, _WIDTH - 2, break_on_hyphens=False), "  ")


def _table(verdict: Verdict) -> Iterator[str]:
    rows = [row[: len(HEADINGS)] for row in requirement_rows(verdict)]
    if not rows:
        return
    widths = [max(map(len, column)) for column in zip(HEADINGS, *rows, strict=True)]
    yield ""
    for cells in (HEADINGS, ["-" * width for width in widths], *rows):
        yield "  " + "  ".join(map(str.ljust, cells, widths)).rstrip()
    yield ""
