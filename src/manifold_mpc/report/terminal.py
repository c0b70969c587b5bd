"""A system's verdict in a few lines."""

import textwrap
from collections.abc import Iterator
from pathlib import Path

from manifold_mpc.report.advice import need
from manifold_mpc.scoring.results import Summary


def verdict_lines(name: str, summary: Summary, results: Path, width: int = 96) -> Iterator[str]:
    if not (best := summary.best):
        yield f"{name}: there is no controller"
        return
    verdict = best.verdict
    yield f"{name}: {verdict.verdict}, {best.title}"
    if verdict.cost_ratio is not None:
        yield (
            f"  cost ratio {verdict.cost_ratio:.4f}, worst start {verdict.worst_cost_ratio:.3f}, "
            f"overstep {verdict.overstep:.2%}"
        )
    yield textwrap.indent(textwrap.fill(verdict.reason, width, break_on_hyphens=False), "  ")
    if line := need(summary):
        yield textwrap.indent(textwrap.fill(line, width), "  ")
    folder = results / name / best.parametrization / "controllers" / best.controller
    yield f"  {folder / 'controller'}.{{npz,c,h}}"
