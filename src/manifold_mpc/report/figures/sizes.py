"""What `auto` found when it looked for a smaller network."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from manifold_mpc.report.figures.style import PALETTE, excess_axis, one_legend, panels
from manifold_mpc.scoring.results import Entry
from manifold_mpc.training.auto.records import Candidate


def sizes(entries: list[Entry]) -> Figure | None:
    """One row a controller."""
    found = {
        entry.title: (entry, [Candidate(**each) for each in fit["sizes"]])
        for entry in entries
        for fit in entry.maps.values()
        if fit.get("sizes")
    }
    if not found:
        return None
    figure, grid = panels(min(len(found), 6), 2, 3.6, 2.1, sharey="row")
    for row, (title, (entry, tried)) in zip(grid, found.items(), strict=False):
        for each in tried:
            kind = 0 if each.weights == entry.weights else 1 if each.promising else 2
            label = ("taken", "good enough before the stress test", "not good enough")[kind]
            colour = (PALETTE[0], "0.45", PALETTE[3])[kind]
            for axes, x in zip(row, (each.weights, 1e6 * (each.c_seconds or np.nan)), strict=True):
                axes.semilogx(x, each.cost_ratio - 1, "*ox"[kind], color=colour, label=label, ms=8)
        excess_axis(row[0], "y", [each.cost_ratio - 1 for each in tried])
        row[0].set_title(title, loc="left")
        for axes, label in zip(row, ("weights", "one call in C (µs)"), strict=True):
            axes.set_xlabel(label)
            axes.grid(axis="y", color="0.92")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(NullFormatter())
    one_legend(figure)
    return figure
