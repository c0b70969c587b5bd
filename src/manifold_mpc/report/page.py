"""The report: one HTML page with everything inside it."""

import base64
import math
import platform
import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import yaml
from markupsafe import Markup, escape

from manifold_mpc import __version__
from manifold_mpc.files import Record, read_json
from manifold_mpc.report import findings
from manifold_mpc.report.advice import advice, need
from manifold_mpc.report.results import Results
from manifold_mpc.report.tables import build_tables
from manifold_mpc.validation.metrics.verdict import percent

_PACKAGES = (
    "snakemake",
    "casadi",
    "numpy",
    "scipy",
    "scikit-learn",
    "pandas",
    "matplotlib",
)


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
    """What stands between backticks is set as code. All of it stays text."""
    return Markup(re.sub("`([^`]*)`", r"<code>\1</code>", str(escape(text))))


def _duration(seconds: Any) -> str:
    if not isinstance(seconds, float):
        return _show(None)
    return f"{1e6 * seconds:.3g}\xa0µs" if seconds < 9.9e-4 else f"{1e3 * seconds:.3g}\xa0ms"


def _figures(folders: Sequence[Path], captions: Path) -> dict[str, dict[str, list[Record]]]:
    """By system, then topic."""
    caption = jinja2.Template(captions.read_text(encoding="utf-8"))
    found: dict[str, dict[str, list[Record]]] = {}
    for folder in folders:
        system, topic = ("", "toy") if folder.name == "informed-metric" else folder.parts[-2:]
        found.setdefault(system, {})[topic] = [
            {
                "name": name,
                "caption": caption.render(figure=name).strip().replace("\\*", "*"),
                "data": base64.b64encode((folder / f"{name}.png").read_bytes()).decode(),
            }
            for name in read_json(folder / "order.json")
        ]
    return found


def render(
    results: Results, claims: Path, folders: Sequence[Path], captions: Path, config: Record
) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"show": _show, "duration": _duration, "prose": _prose}
    tables = {
        name: table.astype(object).where(table.notna(), None).to_dict("records")
        for name, table in build_tables(results, claims).items()
    }
    versions = {"manifold-mpc": __version__, "Python": platform.python_version()}
    return environment.from_string(
        Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    ).render(
        systems=results.systems,
        tables=tables,
        figures=_figures(folders, captions),
        findings=findings,
        advice=advice,
        need=need,
        percent=percent,
        seed=config["seed"],
        config=yaml.safe_dump(
            config, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110
        ),
        versions=versions | {name: metadata.version(name) for name in _PACKAGES},
    )
