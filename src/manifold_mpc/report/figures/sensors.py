"""The error of sets of sensors against their number."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from manifold_mpc.files import Record
from manifold_mpc.report.figures.style import MARKERS, PALETTE, one_legend, panels

_METHODS = {"manifold": "by the manifold", "pca_qr": "PCA and pivoted QR", "even": "evenly spaced"}
_LEAST = 1e-7  # so that an exact set still has a place on the axis


def sensors(choice: Record) -> Figure:
    """Draws the error of each method's best set of sensors, and marks the chosen set."""
    figure, ((axes,),) = panels(1, 1, width=5.2, height=3)
    for (method, label), colour, marker in zip(_METHODS.items(), PALETTE, MARKERS, strict=False):
        rows = [row for row in choice["rows"] if row["method"] == method]
        errors = [max(row["error"], _LEAST) for row in rows]
        axes.semilogy([r["count"] for r in rows], errors, marker=marker, color=colour, label=label)
    taken = next(row for row in choice["rows"] if row["chosen"])
    style = {"markersize": 13, "markerfacecolor": "none", "color": "0.1"}
    axes.plot(taken["count"], max(taken["error"], _LEAST), "o", label="chosen", **style)
    axes.axhline(max(choice["all"], _LEAST), color="0.5", linestyle="--", label="all candidates")
    axes.set(xlabel="number of sensors", ylabel="unexplained share of the variance")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    one_legend(figure)
    return figure
