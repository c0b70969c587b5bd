"""Regression errors against the MPC's policies, and the training losses."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from manifold_mpc.files import Record
from manifold_mpc.report.figures.style import MARKERS, colours, one_legend, panels, wrapped_panels
from manifold_mpc.scoring.results import Entry, ObserverEntry


def _errors(entries: Sequence[Entry | ObserverEntry], *labels: str) -> pd.DataFrame:
    return pd.DataFrame(
        [{k: getattr(e, k) for k in labels} | dict(row) for e in entries for row in e.errors]
    )


def _dots(axes: Axes, table: pd.DataFrame, hue: str, palette: Record) -> None:
    """Draws errors as dots, because a bar has no natural base on a logarithmic axis."""
    names = [name for name in palette if name in set(table[hue])]
    sns.pointplot(
        table.assign(mse=table["mse"].clip(lower=1e-16)),
        x="parametrization",
        y="mse",
        hue=hue,
        hue_order=names,
        palette=palette,
        markers=[MARKERS[list(palette).index(name) % len(MARKERS)] for name in names],
        linestyle="none",
        dodge=min(0.6, 0.2 * (len(names) - 1)) or False,
        errorbar=None,
        log_scale=True,
        markersize=5,
        ax=axes,
    )
    views = table["parametrization"].unique()
    if len(views) * max(map(len, views), default=0) > 28:  # about what fits side by side
        axes.tick_params(axis="x", labelrotation=40)


def _held_out(table: pd.DataFrame) -> list[str]:
    return [split for split in ("test", "unseen") if split in set(table["split"])] or ["train"]


def policy_mse(controllers: list[Entry], name: str) -> Figure:
    """Draws each controller's MSE in the input `name`, by step of the policy and data split."""
    table = _errors(controllers, "parametrization", "definition").query("input == @name")
    steps = [k for k in (0, 4, 9) if k in set(table["step"])]
    splits = _held_out(table)
    figure, grid = panels(len(splits), len(steps), width=3.1, height=2.3, sharey=True, sharex=True)
    for (i, j), axes in np.ndenumerate(grid):
        part = table[(table["split"] == splits[i]) & (table["step"] == steps[j])]
        _dots(axes, part, "definition", colours(table["definition"]))
        axes.set(title=f"step {steps[j] + 1}, {splits[i]} data", ylabel=f"MSE of {name}")
        axes.grid(axis="y", color="0.92")
    one_legend(figure, "controller")
    return figure


def inverse_mse(observers: list[ObserverEntry]) -> Figure | None:
    """Draws each observer's MSE in each variable of x*. Returns None without observers."""
    table = _errors(observers, "parametrization", "observer")
    if table.empty:
        return None
    split = _held_out(table)[-1]
    table = table[table["split"] == split]
    variables = list(dict.fromkeys(table["variable"]))[:12]
    figure, grid = wrapped_panels(len(variables), width=3.1, height=2.3)
    for axes, variable in zip(grid, variables, strict=True):
        part = table[table["variable"] == variable]
        _dots(axes, part, "observer", colours(table["observer"]))
        if (variance := part["variance"].iloc[0]) > 0:
            axes.axhline(variance, color="k", linestyle=":", linewidth=0.8, label="variance")
        axes.set(title=f"{variable}, {split} data", ylabel="MSE")
    one_legend(figure, "observer")
    return figure


def training(entries: Sequence[Entry | ObserverEntry]) -> Figure | None:
    """Draws the loss curve of each network. Returns None if there are none, or too many."""
    curves = {
        (entry.parametrization, name): np.array(found["loss_curve"])
        for entry in entries
        for name, found in entry.maps.items()
        if "loss_curve" in found
    }
    views = list(dict.fromkeys(view for view, _ in curves))
    palette = colours(name for _, name in curves)
    if not 0 < len(palette) <= 10:
        return None
    figure, (row,) = panels(1, len(views), width=3.0 if len(views) > 1 else 5.5, sharey=True)
    for (view, name), curve in curves.items():
        axes = row[views.index(view)]
        axes.semilogy(*curve.T, color=palette[name], label=name)
        axes.set(title=view, xlabel="training step")
    row[0].set_ylabel("training loss")
    one_legend(figure, "network")
    return figure


def sweep(controllers: list[Entry]) -> Figure | None:
    """Draws the error against the number of training policies. Returns None without a sweep.

    The line is the median over the repeats, and the band is their whole range.
    """
    table = pd.DataFrame([entry.row() for entry in controllers])
    if not (
        table["size"].notna().any() or table["dimension"].notna().any() or table["repeat"].any()
    ):
        return None
    views = list(dict.fromkeys(table["parametrization"]))
    dimensions = sorted(table["dimension"].dropna().unique()) or [None]
    figure, grid = panels(
        len(views),
        len(dimensions),
        width=3.1 if len(dimensions) > 1 else 5,
        height=2.9,
        sharey=True,
    )
    palette = colours(table["definition"])
    for (i, j), axes in np.ndenumerate(grid):
        here = table["dimension"].isna() | (table["dimension"] == dimensions[j])
        for name, part in table[here & (table["parametrization"] == views[i])].groupby(
            "definition", sort=False
        ):
            errors = part.groupby("policies")["first_move_mse"].agg(["min", "median", "max"])
            marker = MARKERS[list(palette).index(name) % len(MARKERS)]
            axes.loglog(errors["median"], marker=marker, color=palette[name], label=name)
            axes.fill_between(
                errors.index,
                errors["min"],
                errors["max"],
                color=palette[name],
                alpha=0.2,
                linewidth=0,
            )
            axes.vlines(
                errors.index, errors["min"], errors["max"], color=palette[name], linewidth=0.6
            )
        latent = f", {dimensions[j]:g} coordinate(s)" if dimensions[j] else ""
        axes.set(title=views[i] + latent, xlabel="training policies")
        axes.set_ylabel(
            "" if j else f"MSE of the first control input, {table['scored_on'].iloc[0]}"
        )
    one_legend(figure, "controller")
    return figure
