"""One figure for each study."""

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from manifold_mpc.files import Record
from manifold_mpc.report.figures.style import (
    MARKERS,
    PALETTE,
    Figures,
    excess_axis,
    one_legend,
    panels,
)

_STRATEGIES = {
    "explicit_policy": "the controller's policy",
    "implicit_policy": "the MPC's policy",
    "hold_first_move": "the controller's first input, held",
}


def figures(records: dict[str, Record]) -> Figures:
    """Yields a figure for each study that has results."""
    drawers = {
        "warm_start": _warm_start,
        "sparse_feedback": _sparse_feedback,
        "constraints": _constraints,
        "guarantee": _guarantee,
    }
    for name, draw in drawers.items():
        if records.get(name, {}).get("rows"):
            yield name, draw(records[name], records["summary"])


def _warm_start(study: Record, summary: Record) -> Figure:
    table = pd.DataFrame(study["rows"])
    table = table.assign(
        milliseconds=1e3 * table["seconds"], situation=table["situation"].str.replace("_", " ")
    )
    figure, (row,) = panels(1, 2)
    for axes, column in zip(row, ("iterations", "milliseconds"), strict=True):
        sns.barplot(table, x="situation", y=column, hue="start", ax=axes)
        axes.set_ylabel(f"mean {column} per solve")
    one_legend(figure, "initial guess")
    return figure


def _sparse_feedback(study: Record, summary: Record) -> Figure:
    table = pd.DataFrame(study["rows"])
    figure, ((axes,),) = panels(1, 1, width=5.5, height=3)
    for index, (name, part) in enumerate(table.groupby("strategy", sort=False)):
        axes.plot(
            part["interval"],
            part["cost_ratio"] - 1,
            marker=MARKERS[index],
            fillstyle="none",
            label=_STRATEGIES[str(name)],
        )
    excess_axis(axes, "y", table["cost_ratio"] - 1)
    axes.set(xlabel="steps between measurements, $m$", xticks=table["interval"].unique())
    one_legend(figure)
    return figure


def _constraints(study: Record, summary: Record) -> Figure:
    table = pd.DataFrame(study["rows"])
    table = table.assign(
        noise=table["state_noise"].map({False: "without noise", True: "with noise"}),
        method=table["method"].str.replace("_", " "),
        violation=table["max_violation"].clip(lower=1e-12),
        microseconds=1e6 * table["seconds_per_step"],
    )
    figure, (row,) = panels(1, 2, width=3.6, sharey=True)
    labels = {
        "violation": "largest violation (0 is drawn at 1e-12)",
        "microseconds": "time per step (µs)",
    }
    for axes, (column, label) in zip(row, labels.items(), strict=True):
        sns.stripplot(
            table,
            y="method",
            x=column,
            hue="noise",
            dodge=True,
            jitter=False,
            log_scale=True,
            size=7,
            ax=axes,
        )
        axes.set(xlabel=label, ylabel="")
        axes.grid(axis="y", color="0.92")
    decades = np.log10(table["microseconds"])
    row[1].set_xlim(10 ** np.floor(decades.min() - 0.05), 10 ** np.ceil(decades.max() + 0.05))
    row[1].xaxis.set_minor_formatter(NullFormatter())
    one_legend(figure)
    return figure


def _guarantee(study: Record, summary: Record) -> Figure:
    initial_states = np.array(study["starts"])
    passed = np.array(study["passed"])
    states = summary["states"][:2]
    figure, grid = panels(2, 2, width=3.8, height=2.6)
    (where, spread), paths = grid
    second = min(1, initial_states.shape[1] - 1)
    where.plot(*initial_states[passed][:, [0, second]].T, ".", color="0.75", label="passed")
    where.plot(*initial_states[~passed][:, [0, second]].T, "kx", markersize=4, label="failed")
    where.set(
        xlabel=summary["point"][0], ylabel=summary["point"][second], title="(a) initial states"
    )
    excess = np.sort(study["ratios"]) - 1
    spread.plot(excess, np.arange(1, len(excess) + 1) / len(excess), color="k")
    spread.axvline(
        study["rows"][0]["margin"], color="k", linestyle=":", linewidth=0.8, label="margin"
    )
    excess_axis(spread, "x", np.append(excess, study["rows"][0]["margin"]))
    spread.tick_params(axis="x", labelrotation=45)
    spread.set(ylabel="cumulative share of runs", title="(b) costs")
    for place, (worst, colour) in enumerate(zip(study["worst"], PALETTE, strict=False), 1):
        where.plot(
            *initial_states[worst["run"], [0, second]],
            "o",
            color=colour,
            fillstyle="none",
            markersize=9,
            markeredgewidth=1.5,
        )
        for index, (axes, name) in enumerate(zip(paths, states, strict=False)):
            axes.plot(np.array(worst["x"])[:, index], color=colour, label=f"worst run {place}")
            axes.plot(np.array(worst["mpc_x"])[:, index], "k--", linewidth=0.6, label="MPC")
            axes.set(xlabel="step", ylabel=name, title=f"({'cd'[index]}) the worst runs")
    for axes in paths[len(states) :]:
        axes.remove()
    one_legend(figure)
    return figure
