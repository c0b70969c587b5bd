"""The header of a controller's C code."""

import textwrap

import numpy as np

from manifold_mpc.export.c.loop import state_type
from manifold_mpc.export.c.syntax import comment_text, render
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import remembered_heads


def render_header(name: str, controller: Controller, precision: str, scalar: str = "double") -> str:
    """Renders the header. It gives the verdict at the top, and in a macro that a build can test."""
    parts, loop = controller.parts, controller.start()
    verdict = comment_text(f"Verdict: {controller.verdict}. {controller.reason}")
    return render(
        "header.h.j2",
        name,
        verdict_lines=textwrap.wrap(verdict, width=96, break_on_hyphens=False),
        identifier=controller.identifier,
        passed=controller.verdict == "pass",
        precision=precision,
        scalar=scalar,
        real=state_type(parts),
        dt=controller.dt,
        parts=parts,
        remembered_heads=remembered_heads(parts.layers),
        measurements=loop.measurements,
        references=loop.references,
        has_rate_limits=np.isfinite(parts.interface.max_step).any(),
        projected=[comment_text(each) for each in controller.settings.get("projected", [])],
        false_alarms=controller.settings.get("verdict", {}).get("false_alarms"),
        warm_up=controller.settings.get("verdict", {}).get("chain_warm_up") or 0,
        sample_ranges=_sample_ranges(controller),
    )


def _sample_ranges(controller: Controller) -> dict[str, list[float]]:
    """Returns the config's `sample` range of each variable that has one."""
    problem = controller.settings.get("problem", {})
    groups = [problem.get(key) or {} for key in ("states", "references", "parameters")]
    ranges = {name: each.get("sample") for group in groups for name, each in group.items()}
    return {name: ends for name, ends in ranges.items() if ends}
