"""A system's controllers: their errors, their closed loops, and what they cost to run."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from manifold_mpc.files import Record
from manifold_mpc.report.figures import accuracy
from manifold_mpc.report.figures.compared_run import compared_run
from manifold_mpc.report.figures.sizes import sizes
from manifold_mpc.report.figures.style import (
    MARKERS,
    PALETTE,
    Figures,
    colours,
    excess_axis,
    one_legend,
    panels,
    plain_log_ticks,
)
from manifold_mpc.report.figures.tunable import range_ends
from manifold_mpc.report.results import uses_paper_methods
from manifold_mpc.scoring.results import Entry, Summary


def figures(records: dict[str, Record]) -> Figures:
    """Yields the figures on a system's controllers. Comparisons need more than one of them."""
    summary = Summary(**records["summary"])
    yield from _compared_runs(summary)
    if len(summary.fitted) > 1:
        if summary.mpc:
            yield "closed_loop", _ranking(summary.ranked)
        yield "tradeoff", _tradeoff(summary.fitted)
    if distilled := sizes(summary.ranked):
        yield "sizes", distilled
    for name, scenario in summary.scenarios.items():
        yield f"scenario-{name}", _scenario(scenario, summary.inputs, summary.dt)
    for name, responses in summary.best.tunable.items() if summary.best else ():
        yield f"tunable-{name}", range_ends(name, responses, summary.dt)
    if uses_paper_methods(summary):
        yield from _regression_errors(summary)


def _compared_runs(summary: Summary) -> Figures:
    """Yields each counterexample, and the best controller's worst runs if it has none."""
    for entry in summary.ranked:
        verdict, is_best = entry.verdict, entry is summary.best
        if verdict.compared_run and (verdict.compared_run.failure or is_best):
            kind = "failure" if verdict.compared_run.failure else "costliest"
            figure = compared_run(verdict.compared_run, entry.title, summary, brief=not is_best)
            yield f"{kind}-{entry.parametrization}-{entry.controller}", figure
    if (best := summary.best) and best.verdict.robust and best.verdict.robust.worst:
        yield "chain", compared_run(best.verdict.robust.worst, best.title, summary, brief=False)


def _regression_errors(summary: Summary) -> Figures:
    if fitted := summary.fitted:
        for name in summary.inputs[:4]:
            yield f"policy_mse-{name}", accuracy.policy_mse(fitted, name)
        if sweep := accuracy.sweep(fitted):
            yield "sweep", sweep
    if inverse := accuracy.inverse_mse(summary.observers):
        yield "inverse_mse", inverse
    if losses := accuracy.training([*fitted, *summary.observers]):
        yield "training", losses


def _ranking(controllers: list[Entry]) -> Figure:
    best = controllers[:30]
    figure, ((axes,),) = panels(1, 1, width=6.5, height=0.9 + 0.2 * len(best))
    rows = np.arange(len(best))
    mean, worst = (
        np.array([getattr(e.loop, key) for e in best]) - 1
        for key in ("cost_ratio", "worst_cost_ratio")
    )
    axes.hlines(rows, mean, worst, color="0.8", linewidth=1)
    axes.plot(mean, rows, "o", label="all initial states")
    axes.plot(
        worst,
        rows,
        "|",
        markersize=8,
        markeredgewidth=1.5,
        color=PALETTE[3],
        label="worst initial state",
    )
    labels = [f"{e.title}, diverged" if e.loop.diverged else e.title for e in best]
    axes.set_yticks(rows, labels)
    axes.set_ylim(len(best) - 0.4, -0.6)
    excess_axis(axes, "x", np.append(mean, worst))
    one_legend(figure)
    return figure


def _tradeoff(controllers: list[Entry]) -> Figure:
    table = pd.DataFrame([entry.row() for entry in controllers])
    in_loop = bool(controllers[0].noisy)
    clock = (
        ("c_seconds", "time per call in C (µs)")
        if table["c_seconds"].notna().any()
        else ("python_seconds", "time per call in Python (µs)")
    )
    scales = [
        (table[clock[0]] * 1e6, clock[1]),
        (table["c_table_bytes"] / 1024, "constant data in C (KiB)"),
    ]
    quality = np.array(
        [e.loop.cost_ratio - 1 if in_loop else e.first_move_mse for e in controllers]
    )
    palette = colours(table["definition"])
    views = list(dict.fromkeys(table["parametrization"]))
    figure, (row,) = panels(1, 2, width=3.8, height=3, sharey=True)
    for axes, (values, label) in zip(row, scales, strict=True):
        for (name, view), part in table.groupby(["definition", "parametrization"], sort=False):
            marker = MARKERS[views.index(view) % len(MARKERS)]
            axes.semilogx(values[part.index], quality[part.index], marker, color=palette[name])
        axes.set_xlabel(label)
        plain_log_ticks(axes.xaxis)
        if values.max() < 2.5 * values.min():
            axes.set_xlim(values.min() / 2, values.max() * 2)
    for name, colour in palette.items():
        row[0].plot([], [], linewidth=5, color=colour, label=name)
    for index, view in enumerate(views if len(views) > 1 else []):
        row[0].plot([], [], MARKERS[index % len(MARKERS)], color="0.3", label=view)
    if in_loop:
        excess_axis(row[0], "y", quality)
        row[1].grid(axis="y", color="0.92")
    else:
        row[0].set(yscale="log", ylabel="MSE of the first control input")
    one_legend(figure)
    return figure


def _scenario(scenario: Record, inputs: list[str], dt: float | None) -> Figure:
    outputs, inputs = scenario["outputs"][:6], inputs[:4]
    figure, grid = panels(len(outputs) + len(inputs), 1, width=7.5, height=1.3, sharex=True)
    time = np.arange(len(scenario["traces"][0]["u"])) * (dt or 1)
    for index, trace in enumerate(scenario["traces"]):
        style = (
            {"color": PALETTE[index - 1], "linewidth": 1}
            if index
            else {"color": "0.7", "linewidth": 2.8}
        )
        series = [*np.array(trace["y"]).T[: len(outputs)], *np.array(trace["u"]).T]
        for row, (axes, values) in enumerate(zip(grid.flat, series, strict=False)):
            drawstyle = "default" if row < len(outputs) else "steps-post"
            axes.plot(time, values, drawstyle=drawstyle, label=trace["label"], **style)
    for axes, name in zip(grid.flat, outputs + inputs, strict=True):
        axes.set_ylabel(name)
        if name in scenario["references"]:
            axes.step(
                time,
                scenario["references"][name],
                "k:",
                where="post",
                linewidth=1,
                label="set point",
            )
    grid[-1, 0].set_xlabel("time" if dt else "step")
    figure.align_ylabels()
    one_legend(figure)
    return figure
