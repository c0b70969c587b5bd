"""What a run says on the terminal before its first job and after its last."""

import textwrap
from collections.abc import Iterator
from pathlib import Path

from manifold_mpc.judging.results import Summary
from manifold_mpc.mpc.doubts import doubts
from manifold_mpc.pipeline.plan import Plan


def opening(plan: Plan) -> Iterator[str]:
    for name in plan.systems:
        yield from (f"warning: {name}: {line}" for line in doubts(plan.config.systems[name]))


def closing(plan: Plan, since: float) -> Iterator[str]:
    """Nothing, unless this run wrote the report: what an earlier one left may be out of date."""
    results = Path(plan.config.results)
    report = results / "report.html"
    if not report.exists() or report.stat().st_mtime < since:
        return
    for name in plan.systems:
        if best := Summary.load(results / name / "summary.json").best:
            yield f"{name}: {best.verdict.verdict}, {best.title}"
            yield textwrap.indent(textwrap.fill(best.verdict.reason, 96), "  ")
            folder = results / name / best.parametrization / "controllers" / best.controller
            yield f"  {folder / 'controller'}.{{npz,c,h}}"
    yield f"Open {report}"
