"""The networks that `auto` tried in distillation."""

import numpy as np
from matplotlib.figure import Figure

from manifold_mpc.report.figures.style import (
    PALETTE,
    excess_axis,
    one_legend,
    panels,
    plain_log_ticks,
)
from manifold_mpc.scoring.results import Entry
from manifold_mpc.training.auto.records import Candidate


def sizes(entries: list[Entry]) -> Figure | None:
    """Draws cost against size and time, one row per controller. Returns None without any."""
    found = {
        entry.title: (entry, [Candidate(**each) for each in fit["sizes"]])
        for entry in entries
        for fit in entry.maps.values()
        if fit.get("sizes")
    }
    if not found:
        return None
    figure, grid = panels(min(len(found), 6), 2, width=3.6, height=2.5, sharey="row")
    for row, (title, (entry, tried)) in zip(grid, found.items(), strict=False):
        for each in tried:
            if each.weights == entry.weights:
                style = {"marker": "*", "color": PALETTE[0], "label": "chosen"}
            elif each.promising:
                style = {"marker": "o", "color": "0.45", "label": "good on the validation set"}
            else:
                style = {"marker": "x", "color": PALETTE[3], "label": "rejected"}
            for axes, x in zip(row, (each.weights, 1e6 * (each.c_seconds or np.nan)), strict=True):
                axes.semilogx(x, each.cost_ratio - 1, linestyle="none", markersize=8, **style)
        excess_axis(row[0], "y", [each.cost_ratio - 1 for each in tried])
        row[0].set_title(title, loc="left")
        for axes, label in zip(row, ("weights", "time per call in C (µs)"), strict=True):
            axes.set_xlabel(label)
            axes.grid(axis="y", color="0.92")
            plain_log_ticks(axes.xaxis)
    one_legend(figure)
    return figure
