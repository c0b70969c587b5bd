"""The report: one HTML page with everything inside it."""

import base64
import math
import platform
import re
from collections import defaultdict
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import yaml
from markupsafe import Markup, escape

from manifold_mpc.files import Record, read_json
from manifold_mpc.report import findings
from manifold_mpc.report.advice import advice, solver_is_fast_enough
from manifold_mpc.report.results import Results
from manifold_mpc.report.tables import build_tables, paper_view
from manifold_mpc.report.verdict_table import HEADINGS, requirement_rows, verdict_word
from manifold_mpc.validation.metrics.verdict import percent
from manifold_mpc.version import __version__

_PACKAGES = (
    "snakemake",
    "casadi",
    "numpy",
    "scipy",
    "scikit-learn",
    "pandas",
    "matplotlib",
)
_COLUMN_FORMATS = {
    "cost_ratio": ".4f",
    "worst_cost_ratio": ".4f",
    "overstep": ".3%",
    "offset": ".3%",
}


def _show(value: Any, style: str = ".3g") -> str:
    if value is None or isinstance(value, jinja2.Undefined):
        return "–"  # noqa: RUF001
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return (
            "∞" if math.isinf(value) else _show(None) if math.isnan(value) else format(value, style)
        )
    return f"{value:,}" if isinstance(value, int) else str(value)


def _prose(text: Any) -> Markup:
    """Escapes a text, and sets what stands between backticks as code."""
    return Markup(re.sub("`([^`]*)`", r"<code>\1</code>", str(escape(text))))


def _duration(seconds: Any) -> str:
    if not isinstance(seconds, float):
        return _show(None)
    return f"{1e6 * seconds:.3g}\xa0µs" if seconds < 9.9e-4 else f"{1e3 * seconds:.3g}\xa0ms"


def _cell(value: Any, column: str) -> str:
    """Formats a table's value as its column requires."""
    if column in ("seconds", "seconds_per_step"):
        return _duration(value)
    return _show(value, _COLUMN_FORMATS.get(column, ".3g"))


def _figures(folders: Sequence[Path], captions: Path) -> dict[str, list[Record]]:
    """Returns each system's figures, and those of the paper's example under an empty name."""
    caption = jinja2.Template(captions.read_text(encoding="utf-8"))
    found: dict[str, list[Record]] = defaultdict(list)
    for folder in folders:
        system = "" if folder.name == "informed-metric" else folder.parent.name
        for name in read_json(folder / "order.json"):
            kind, _, subject = name.partition("-")
            found[system].append(
                {
                    "name": name,
                    "kind": kind,
                    "of": subject,
                    "caption": caption.render(figure=name).strip().replace("\\*", "*"),
                    "data": base64.b64encode((folder / f"{name}.png").read_bytes()).decode(),
                }
            )
    return found


def _records(table: pd.DataFrame) -> list[Record]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _mse_table(name: str, table: pd.DataFrame, system: str) -> list[Record]:
    """Returns a system's rows of a table of MSEs, in the paper's shape."""
    table = table[(table["system"] == system) & (table["split"] != "train")]
    if table.empty:
        return []
    view = paper_view(name, table).drop(columns="system")
    return _records(view.rename(columns=lambda column: column.replace(", move ", ", step ")))


def template_environment(*folders: Path) -> jinja2.Environment:
    """Returns the report's templates and those in `folders`, which escape all that they show."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([Path(__file__).parent, *folders]),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"show": _show, "cell": _cell, "duration": _duration, "prose": _prose}
    return environment


def render(
    results: Results, claims: Path, folders: Sequence[Path], captions: Path, config: Record
) -> str:
    """Returns the report as HTML.

    `claims` and `captions` are the files of the paper's claims and of the figures' captions,
    `folders` hold the figures, and `config` is shown at the end of the page.
    """
    tables = build_tables(results, claims)
    versions = {"manifold-mpc": __version__, "Python": platform.python_version()}
    return (
        template_environment()
        .get_template("page.html")
        .render(
            systems=results.systems,
            tables={name: _records(table) for name, table in tables.items()},
            mse_tables={
                system: {
                    name: _mse_table(name, tables[name], system)
                    for name in ("policy_mse", "inverse_mse")
                }
                for system in results.systems
            },
            figures=_figures(folders, captions),
            findings=findings,
            advice=advice,
            solver_is_fast_enough=solver_is_fast_enough,
            verdict_word=verdict_word,
            headings=HEADINGS,
            requirement_rows=requirement_rows,
            own_headings=lambda keys: {key: key for key in keys},
            percent=percent,
            seed=config["seed"],
            config=yaml.safe_dump(
                config, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110
            ),
            versions=versions | {name: metadata.version(name) for name in _PACKAGES},
        )
    )
