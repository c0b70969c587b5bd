"""The run that shows why a controller fails, beside the MPC's."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from manifold_mpc.report.figures.style import PALETTE, one_legend, panels
from manifold_mpc.scoring.results import Summary
from manifold_mpc.validation.metrics.verdict import ComparedRun


def failure(compared_run: ComparedRun, title: str, summary: Summary, brief: bool) -> Figure:
    """The telling panel comes first. A `brief` figure adds only the first input to it."""
    runs, n_x = (compared_run.own, compared_run.mpc), len(summary.states)
    values = [np.hstack([run.x, np.vstack([run.u, run.u[-1:]])]) for run in runs]
    names = [*summary.states, *summary.inputs]
    others = [] if brief else [i for i in range(n_x) if i != compared_run.state][:3]
    columns = [compared_run.state, *others, *range(n_x, min(len(names), n_x + (1 if brief else 2)))]
    series = [
        (names[i], [v[:, i] for v in values], compared_run.bounds[i], i >= n_x) for i in columns
    ]
    if compared_run.limit:
        excess = [np.array(each) for each in compared_run.excess]
        series.insert(0, ("", excess, (None, 0.0), False))
    rows = -(-len(series) // 3)
    figure, grid = panels(rows, -(-len(series) // rows), 3.1, 2.0)
    steps = _worth_showing(values)
    for axes, (name, pair, bounds, held) in zip(grid.flat, series, strict=False):
        _panel(axes, [each[:steps] for each in pair], bounds, held, summary.dt)
        axes.set(title=name, xlabel="time" if summary.dt else "step")
    for axes in grid.flat[len(series) :]:
        axes.remove()
    if compared_run.limit:  # far from the limit the excess is large, and would hide the overstep
        peak = np.nan_to_num(compared_run.excess[0], nan=0, posinf=0).max()
        linear = 10 ** np.ceil(np.log10(np.clip(peak, 1e-6, 1)))
        grid[0, 0].set_yscale("symlog", linthresh=linear)
        grid[0, 0].set_ylim(top=2 * max(linear, peak))
        grid[0, 0].set_ylabel("excess, in the limit's size")
        grid[0, 0].set_title(compared_run.limit[:40], parse_math=False)
    one_legend(figure, title)
    return figure


def _worth_showing(values: list[np.ndarray]) -> int:
    """Up to a little after both runs have stopped moving."""
    both = np.nan_to_num(np.hstack(values))
    moving = np.abs(both - both[-1]) > 0.003 * np.ptp(both, axis=0)
    return int(1.3 * np.flatnonzero(moving.any(axis=1)).max(initial=0)) + 8


def _panel(
    axes: Axes,
    pair: list[np.ndarray],
    bounds: tuple[float | None, float | None],
    held: bool,
    dt: float | None,
) -> None:
    time, style = np.arange(len(pair[0])) * (dt or 1), "steps-post" if held else "default"
    axes.plot(time, pair[1], color="0.7", linewidth=2.8, drawstyle=style, label="implicit MPC")
    axes.plot(time, pair[0], color=PALETTE[0], linewidth=1, drawstyle=style, label="controller")
    low, high = axes.get_ylim()
    for bound in bounds:
        if bound is not None and 2 * low - high < bound < 2 * high - low:
            axes.axhline(bound, color=PALETTE[3], linestyle="--", linewidth=1, label="limit")
