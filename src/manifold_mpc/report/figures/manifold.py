"""A system's steady states, its feasible region, and its control law over the embeddings."""

from collections import Counter
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from manifold_mpc.files import Record
from manifold_mpc.report.figures.sensors import sensors
from manifold_mpc.report.figures.style import PALETTE, Figures, cloud, one_legend, panels
from manifold_mpc.report.results import SystemResults
from manifold_mpc.scoring.results import Summary


def figures(records: dict[str, Record]) -> Figures:
    """Yields the figures on a system's structure. Most embeddings are for the paper's study."""
    structure = records["structure"]
    if structure.get("bifurcation", {}).get("points"):
        yield "bifurcation", _bifurcation(structure["bifurcation"])
    if structure["unsolved"]:
        yield "feasibility", _feasibility(structure["unsolved"], structure["point"])
    yield from ((f"sensors-{name}", sensors(each)) for name, each in structure["sensors"].items())
    summary = Summary(**records["summary"])
    if (best := summary.best) and best.chosen_heads:
        view = structure["parametrizations"][best.parametrization]
        yield "branches", _branches(view, np.array(best.chosen_heads))
    if SystemResults(structure, summary, studies={}).in_paper_study:
        yield from _paper_figures(structure["parametrizations"], structure["inputs"][0])


def _paper_figures(views: Record, input_name: str) -> Figures:
    (first_name, first), *_ = views.items()
    norm = Normalize(np.min(first["moves"]), np.max(first["moves"]))
    yield f"law-{first_name}", _law(first, input_name, norm)
    maps = {name: found[0] for name, view in views.items() if (found := _fitted(view, "dmaps"))}
    if maps:
        yield "embeddings", _embeddings(maps, views, input_name, norm)
    if first_name in maps:
        yield (
            f"moves-{first_name}",
            _inputs_over_embedding(first, maps[first_name], input_name, norm),
        )


def _fitted(view: Record, *kinds: str) -> list[Record]:
    return [e for kind in kinds for e in view["embeddings"] if e["kind"] == kind and "phi" in e]


def _labels(embedding: Record) -> list[str]:
    return [
        f"PC {k}" if embedding["kind"] == "pca" else rf"$\phi_{{{k}}}$"
        for k in embedding["selected"]
    ]


def _bifurcation(branch: Record) -> Figure:
    figure, ((axes,),) = panels(1, 1, width=4.2, height=3)
    points, stable = np.array(branch["points"]), np.array(branch["stable"])
    for shown, style, label in ((stable, "-", "stable"), (~stable, "--", "unstable")):
        if shown.any():
            axes.plot(*np.where(shown[:, None], points, np.nan).T, style, label=label)
    for index, (u, y) in enumerate(branch["folds"]):
        axes.plot(u, y, "ko", markersize=4, label=None if index else "fold")
        side = 1 if u > np.mean([fold[0] for fold in branch["folds"]]) else -1
        axes.annotate(
            f"({u:.4g}, {y:.4g})",
            (u, y),
            (6, -3 if side > 0 else 0),
            textcoords="offset points",
            fontsize=8,
        )
    axes.set(xlabel=branch["input"], ylabel=f"{branch['output']} at steady state")
    axes.legend()
    return figure


def _feasibility(points: dict[str, Any], names: list[str]) -> Figure:
    pairs = list(combinations(range(len(names)), 2))[:3] or [(0, 0)]
    figure, (row,) = panels(1, len(pairs), width=3.8, height=3)
    styles = {"solved": ("0.75", "."), "infeasible": (PALETTE[3], "x"), "failed": (PALETTE[0], "+")}
    for axes, (i, j) in zip(row, pairs, strict=True):
        for status, (colour, marker) in styles.items():
            if status in points:
                x = np.array(points[status])
                axes.plot(
                    x[:, i],
                    x[:, j],
                    marker,
                    color=colour,
                    markersize=4,
                    label=status,
                    rasterized=True,
                )
        axes.set(xlabel=names[i], ylabel=names[j])
    one_legend(figure)
    return figure


def _branches(view: Record, chosen: np.ndarray) -> Figure:
    """Colours the policies by their heads, over x* and over pairs of diffusion coordinates."""
    x = np.array(view["x"])
    planes = [("states", x, view["variables"], _most_telling(x, chosen))]
    for embedding in _fitted(view, "dmaps")[:1]:
        phi = np.array(embedding["phi"])
        pairs = [(0, j) for j in range(1, phi.shape[1])] or [(0, 0)]
        planes[:0] = [("diffusion map", phi, _labels(embedding), pair) for pair in pairs]
    figure, (row,) = panels(1, len(planes), width=3.2, height=2.9)
    # The commonest head comes first, so that rare ones are drawn on top.
    common = [head for head, _ in Counter(chosen.tolist()).most_common(len(PALETTE) - 1)]
    groups = {str(head + 1): chosen == head for head in common}
    groups["others"] = ~np.isin(chosen, common)
    for index, (axes, (title, points, names, (i, j))) in enumerate(zip(row, planes, strict=True)):
        across, up = points[:, i], points[:, j] if j > i else np.array(view["moves"])[:, 0]
        for (head, rows), colour in zip(groups.items(), PALETTE, strict=False):
            if rows.any():
                label = f"{head} ({rows.mean():.1%})"
                axes.scatter(
                    across[rows], up[rows], 6, [colour], lw=0, label=label, rasterized=True
                )
        label = names[j] if j > i else "first control input"
        axes.set(xlabel=names[i], ylabel=label, title=f"({chr(97 + index)}) {title}")
    one_legend(figure, title="head (share)")
    return figure


def _most_telling(x: np.ndarray, chosen: np.ndarray) -> tuple[int, int]:
    """Returns the two variables whose means differ most among the heads, for their spread."""
    means = np.array([x[chosen == head].mean(axis=0) for head in np.unique(chosen)])
    between = means[np.unique(chosen, return_inverse=True)[1]].var(axis=0)
    columns = np.argsort(-between / (x.var(axis=0) + 1e-300), kind="stable")[:2]
    return columns.min(), columns.max()


def _law(view: Record, input_name: str, norm: Normalize) -> Figure:
    embeddings = _fitted(view, "pca", "dmaps")
    u = np.array(view["moves"])[:, 0]
    count = len(embeddings) + 2 if embeddings else 1
    figure, grid = panels(2, 2, width=3.5, height=2.8) if count == 4 else panels(1, count)
    axes = list(grid.flat)
    drawn = cloud(axes[0], np.array(view["x"]), view["variables"], u, norm)
    axes[0].set_title("(a) states")
    for index, embedding in enumerate(embeddings, 1):
        phi = np.array(embedding["phi"])
        cloud(axes[index], phi, _labels(embedding), u, norm)
        axes[index].set_title(f"({chr(97 + index)}) {embedding['name']}")
        label = f"{embedding['name']}: $1 - R^2$ = {embedding['one_dimensional_error']:.2g}"
        scaled = (phi[:, 0] - phi[:, 0].min()) / np.ptp(phi[:, 0])
        axes[-1].plot(scaled, u, "x."[index % 2], markersize=3, label=label, rasterized=True)
    if embeddings:
        axes[-1].set(
            xlabel="first coordinate, scaled to 0..1", ylabel=f"first control input, {input_name}"
        )
        axes[-1].set_title(f"({chr(96 + count)}) one-dimensional law")
        axes[-1].legend(loc="upper center", bbox_to_anchor=(0.5, -0.22), markerscale=2)
    figure.colorbar(drawn, ax=axes, label=f"first control input, {input_name}", shrink=0.7)
    return figure


def _embeddings(maps: dict[str, Record], views: Record, input_name: str, norm: Normalize) -> Figure:
    single = len(maps) == 1
    figure, grid = panels(1, 2) if single else panels(2, len(maps), sharey="row")
    tops, bottoms = grid.T if single else grid
    for top, bottom, (name, embedding) in zip(tops, bottoms, maps.items(), strict=True):
        drawn = cloud(
            top,
            np.array(embedding["phi"]),
            _labels(embedding),
            np.array(views[name]["moves"])[:, 0],
            norm,
        )
        top.set_title(name)
        residuals = np.array(embedding["residuals"])
        numbers = np.arange(1, len(residuals) + 1)
        kept = np.isin(numbers, embedding["selected"])
        bottom.bar(numbers[kept], residuals[kept], color=PALETTE[0], label="kept")
        bottom.bar(numbers[~kept], residuals[~kept], color="0.75", label="dropped")
        bottom.axhline(0.5, color="k", linestyle=":", linewidth=0.8)
        bottom.set(
            xlabel="eigenvector $k$",
            ylabel="residual $R_k$",
            xticks=numbers[:: 1 + len(numbers) // 13],
        )
    bottoms[-1].legend()
    figure.colorbar(drawn, ax=list(tops), label=f"first control input, {input_name}")
    return figure


def _inputs_over_embedding(
    view: Record, embedding: Record, input_name: str, norm: Normalize
) -> Figure:
    phi, x, inputs = np.array(embedding["phi"]), np.array(view["x"]), np.array(view["moves"])
    clouds = [
        (phi, _labels(embedding), inputs[:, i], f"input at step {k + 1}")
        for i, k in enumerate(view["steps"])
    ]
    clouds.append((x, view["variables"], inputs[:, 0], "input at step 1, over the states"))
    shape = (2, 2) if len(clouds) == 4 else (1, len(clouds))
    solid = {"projection": "3d"} if phi.shape[1] >= 3 else {}
    figure, grid = panels(*shape, width=3.6, height=3.2 if solid else 2.7, subplot_kw=solid)
    for index, (axes, (points, labels, values, title)) in enumerate(
        zip(grid.flat, clouds, strict=True)
    ):
        drawn = cloud(axes, points, labels, values, norm)
        axes.set_title(f"({chr(97 + index)}) {title}")
    figure.colorbar(drawn, ax=list(grid.flat), label=input_name, shrink=0.6)
    return figure
