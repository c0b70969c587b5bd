"""The look that all figures share, and saving them as PNG and PDF."""

import math
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from manifold_mpc.files import atomic, write_json

Figures = Iterator[tuple[str, Figure]]
PALETTE = sns.color_palette("colorblind")
MARKERS = "os^Dv<>PX*"

mpl.use("agg")
sns.set_theme("paper", "ticks", PALETTE, font="DejaVu Sans")
mpl.rcParams.update(
    {
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
        "axes.formatter.limits": (-3, 5),
        "image.cmap": "viridis",
        "legend.frameon": False,
        "pdf.fonttype": 42,
    }
)


def panels(
    rows: int, columns: int, *, width: float = 3.1, height: float = 2.6, **options: Any
) -> tuple[Figure, Any]:
    """Returns a figure and its 2-D array of axes, each about `width` by `height` inches."""
    figure = Figure(figsize=(width * columns + 0.9, height * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def wrapped_panels(count: int, *, width: float, height: float) -> tuple[Figure, list[Any]]:
    """Returns a figure and `count` axes, in rows of at most three."""
    rows = math.ceil(count / 3)
    figure, grid = panels(rows, math.ceil(count / rows), width=width, height=height)
    for axes in grid.flat[count:]:
        axes.remove()
    return figure, list(grid.flat[:count])


def literal(text: str, width: int = 44) -> str:
    """Wraps a user's text to two lines, and keeps Matplotlib from reading it as mathematics."""
    return textwrap.fill(text, width, max_lines=2, placeholder=" ...").replace("$", r"\$")


def colours(names: Iterable[str]) -> dict[str, Any]:
    """Assigns a colour to each distinct name."""
    names = list(dict.fromkeys(names))
    palette = PALETTE if len(names) <= len(PALETTE) else sns.color_palette("cividis", len(names))
    return dict(zip(names, palette, strict=False))


def cloud(axes: Any, points: np.ndarray, labels: list[str], values: np.ndarray, norm: Any) -> Any:
    """Draws a scatter plot in as many dimensions as the axes have, coloured by `values`.

    Coordinates that the points lack are drawn as zero.
    """
    count = 3 if axes.name == "3d" else 2
    padded = np.hstack([points, np.zeros((len(points), count))])[:, :count]
    options = {"depthshade": False} if count == 3 else {}
    drawn = axes.scatter(
        *padded.T,
        c=values,
        norm=norm,
        s=np.clip(9000 / len(points), 4, 18),
        linewidths=0,
        rasterized=True,
        **options,
    )
    axes.set(**dict(zip(("xlabel", "ylabel", "zlabel")[:count], labels, strict=False)))
    if points.shape[1] < 2:
        axes.set_yticks([])
    if count == 3:
        axes.set_box_aspect(None, zoom=0.85)
        axes.locator_params(nbins=4)
        axes.tick_params(pad=0)
    return drawn


def one_legend(figure: Figure, title: str | None = None) -> None:
    """Replaces the panels' legends by one beside the figure."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if legend := axes.get_legend():
            legend.remove()
    figure.legend(entries.values(), entries.keys(), loc="outside right center", title=title)


def excess_axis(axes: Any, which: str, values: Any) -> None:
    """Sets up the axis `which` to show cost ratios minus one, in percent.

    It is logarithmic, but linear near zero, because a cost ratio can be below one.
    """
    finite = np.asarray(values, float)[np.isfinite(values)]
    low, high = min(0.0, finite.min(initial=0)), max(1e-3, finite.max(initial=0))
    threshold = max(1e-4, 10.0 ** np.floor(np.log10(max(high, -low)) - 4))
    getattr(axes, f"set_{which}scale")("symlog", linthresh=threshold)
    getattr(axes, f"set_{which}lim")(2 * low - threshold / 3, 2 * high)
    axis = getattr(axes, f"{which}axis")
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_label_text("closed-loop cost above the MPC's (%)")
    axes.grid(axis=which, color="0.92")
    axes.set_axisbelow(True)


def plain_log_ticks(axis: Any) -> None:
    """Labels a logarithmic axis at 1, 2, 5, 10... in plain numbers."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def save_all(figures: Figures, folder: Path) -> None:
    """Saves each figure in `folder` as PNG and PDF, and lists their names in `order.json`."""
    names = []
    for name, figure in figures:
        for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
            with atomic(folder / f"{name}.{suffix}") as file:
                figure.savefig(
                    file, format=suffix, dpi=150 if suffix == "png" else 300, metadata=metadata
                )
            figure.set_layout_engine("none")  # laying out is the slow part, and once is enough
        names.append(name)
    write_json(folder / "order.json", names)
