"""The plots of a replay."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from manifold_mpc.commissioning.logs import Log
from manifold_mpc.commissioning.page import Plot
from manifold_mpc.commissioning.replay.inputs import InputComparison
from manifold_mpc.commissioning.replay.residuals import SensorFit
from manifold_mpc.commissioning.replay.tuning import RESIDUALS
from manifold_mpc.report.figures.style import PALETTE, literal, one_legend, panels
from manifold_mpc.runtime.controller import Controller

_MOST_PANELS = 8
_BINS = 1000
_BLUE, _ORANGE, _RED = PALETTE[0], PALETTE[1], PALETTE[3]


def plots(
    controller: Controller,
    log: Log,
    replayed: InputComparison,
    outside: np.ndarray,
    fits: Sequence[SensorFit],
) -> list[Plot]:
    """Returns a plot for each question. Variables that went wrong are shown before others."""
    # A log that pauses or starts again has no useful time axis.
    clock = (log.time, "time") if len(log.segments) == 1 else (np.arange(len(log)), "sample")
    found = [
        _inputs(controller, log, replayed, *clock),
        _variables(controller, replayed, outside, *clock),
    ]
    return [*found, _residuals(fits, *clock)] if fits else found


def _inputs(
    controller: Controller, log: Log, replayed: InputComparison, time: np.ndarray, label: str
) -> Plot:
    shown = _worst(replayed.differs.sum(axis=0))
    figure, grid = _stacked([controller.inputs[j] for j in shown], label)
    for axes, j in zip(grid, shown, strict=True):
        logged = log.values[controller.inputs[j]]
        _line(axes, time, logged, color="0.7", linewidth=2.5, label="logged")
        given = np.where(replayed.compared[:, j], replayed.run.u[:, j], np.nan)
        _line(axes, time, given, color=_BLUE, label="controller")
        _marks(axes, time, logged, replayed.differs[:, j], label="differs")
    one_legend(figure)
    return Plot(figure, "The logged control inputs, and the controller's where they were compared.")


def _variables(
    controller: Controller,
    replayed: InputComparison,
    outside: np.ndarray,
    time: np.ndarray,
    label: str,
) -> Plot:
    shown = _worst(np.bincount(outside[outside >= 0], minlength=len(controller.variables)))
    figure, grid = _stacked([controller.variables[i] for i in shown], label)
    for axes, i in zip(grid, shown, strict=True):
        axes.axhspan(*controller.parts.interface.status_region[:, i], color="0.93", label="region")
        _line(axes, time, replayed.run.x[:, i], color=_BLUE, label="measured or\nestimated")
        _marks(axes, time, replayed.run.x[:, i], outside == i, label="outside")
    one_legend(figure)
    return Plot(figure, "The controller's variables, and the region in which it was validated.")


def _residuals(fits: Sequence[SensorFit], time: np.ndarray, label: str) -> Plot:
    shown = [fits[i] for i in _worst(np.array([len(f.misfits) + len(f.stuck) for f in fits]))]
    figure, grid = _stacked([fit.name for fit in shown], label)
    for axes, fit in zip(grid, shown, strict=True):
        times, limit = time[fit.samples], 2 * RESIDUALS.clip
        _line(axes, times, np.clip(fit.residuals, -limit, limit), color="0.75", label="residual")
        _line(axes, times, fit.rms, color=_BLUE, label="RMS")
        _line(axes, times, fit.mean, color=_ORANGE, label="mean")
        axes.axhline(RESIDUALS.largest_rms, color=_BLUE, linestyle=":")
        for sign in (-1, 1):
            axes.axhline(sign * RESIDUALS.largest_mean, color=_ORANGE, linestyle=":")
    one_legend(figure)
    caption = (
        "Each reading minus its prediction, in standard deviations, with the RMS and the mean of "
        f"the last {RESIDUALS.window} readings. The dotted lines are their limits."
    )
    return Plot(figure, caption)


def _worst(counts: np.ndarray) -> np.ndarray:
    return np.sort(np.argsort(-counts, kind="stable")[:_MOST_PANELS])


def _stacked(names: Sequence[str], label: str) -> tuple[Any, Any]:
    figure, grid = panels(len(names), 1, width=8.5, height=max(1.2, 2.4 / len(names)), sharex=True)
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(literal(name, 16))
    grid[-1, 0].set_xlabel(label)
    return figure, grid[:, 0]


def _line(axes: Any, time: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Draws a signal. Of a long one it draws the extremes in each bin, so that no peak is lost."""
    if len(values) > 4 * _BINS:
        firsts = np.linspace(0, len(values), _BINS, endpoint=False).astype(int)
        extremes = [np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)]
        time, values = np.repeat(time[firsts], 2), np.column_stack(extremes).ravel()
    axes.plot(time, values, **{"linewidth": 1} | style)


def _marks(axes: Any, time: np.ndarray, values: np.ndarray, where: np.ndarray, label: str) -> None:
    if len(samples := np.flatnonzero(where)):
        samples = samples[np.unique(samples * _BINS // len(where), return_index=True)[1]]
        axes.plot(time[samples], values[samples], "x", color=_RED, markersize=4, label=label)
