"""The outcome of a command: a summary for the terminal, and one HTML page in the report's style."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from manifold_mpc.files import write_text
from manifold_mpc.report.page import template_environment
from manifold_mpc.version import __version__


@dataclass(frozen=True)
class Finding:
    """One result, with its evidence. Text between backticks is set as code."""

    title: str
    verdict: str
    """`pass`, `fail` or `unknown`, which sets the colour."""
    text: str
    word: str = ""
    """What is shown in place of the verdict, such as `yes`."""

    def __str__(self) -> str:
        return f"{self.title} {(self.word or self.verdict).upper()}. {self.text}"


@dataclass(frozen=True)
class Table:
    """A table under a heading. Floats are shown with three digits, and None as a dash."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class Plot:
    """A figure from `report.figures.style`, with its caption."""

    figure: Figure
    caption: str

    @property
    def data(self) -> str:
        """The figure as a PNG in base 64."""
        self.figure.savefig(file := io.BytesIO(), format="png", dpi=150)
        return base64.b64encode(file.getvalue()).decode()


def summary(findings: Sequence[Finding], notes: Sequence[str], page: Path | None) -> str:
    """Returns the text for the terminal."""
    lines = [
        f"{each.title} {(each.word or each.verdict).upper()}\n  {each.text}" for each in findings
    ]
    lines += [f"note: {note}" for note in notes]
    return "\n".join([*lines, f"Open {page}"] if page else lines)


def write_page(
    path: Path,
    title: str,
    *,
    subject: str,
    findings: Sequence[Finding] = (),
    notes: Sequence[str] = (),
    tables: Sequence[Table] = (),
    plots: Sequence[Plot] = (),
) -> None:
    """Writes a page with everything inside it. `subject` is a sentence on what was examined."""
    template = template_environment(Path(__file__).parent).get_template("page.commissioning.html")
    parts = {"findings": findings, "notes": notes, "tables": tables, "plots": plots}
    write_text(path, template.render(title=title, subject=subject, version=__version__, **parts))
