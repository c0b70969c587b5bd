"""One closed-loop run beside the MPC's: what failed and when, and then the signals around it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from manifold_mpc.files import Record
from manifold_mpc.report.figures.style import PALETTE, literal, one_legend, panels
from manifold_mpc.scoring.results import Summary
from manifold_mpc.validation.metrics.verdict import ComparedRun, Signal

_OVERLAP = 0.05  # curves that differ by less than this share of their range look like one
_AT_STEADY_STATE = 0.003  # a distance from the final value, as a share of the signal's range
_JUMP = 0.3  # a change of a control input in one step, as a share of its range
_MOST_JUMPS = 20  # more would merge into a solid band
_CONTROLLER: Record = {"color": PALETTE[0], "linewidth": 1.2, "label": "controller"}
_MPC: Record = {"color": "0.7", "linewidth": 3, "label": "MPC"}
_BOUND = {"color": PALETTE[3], "linestyle": "--", "linewidth": 1.1, "label": "bound"}
_NOISE_ENDS: Record = {"color": "0.4", "linestyle": "-.", "linewidth": 0.8, "label": "end of noise"}
_SET_POINT = {"color": "k", "linestyle": ":", "linewidth": 1.1, "label": "set point"}


@dataclass(frozen=True)
class _Window:
    """The steps from `first` to `last` of a run, both included."""

    first: int
    last: int
    dt: float | None

    def of(self, values: list[float] | np.ndarray) -> np.ndarray:
        """Returns the values in the window. Those too large for an axis become NaN."""
        part = np.array(values[self.first : self.last + 1], dtype=float)
        return np.where(np.abs(part) < 1e100, part, np.nan)

    def time(self, step: float) -> float:
        return step * (self.dt or 1)

    def plot(self, axes: Axes, values: list[float] | np.ndarray, **style: Any) -> None:
        part = self.of(values)
        axes.plot((self.first + np.arange(len(part))) * (self.dt or 1), part, **style)
        axes.set_xlim(self.time(self.first), self.time(max(self.last, self.first + 1)))
        axes.set_xlabel("time" if self.dt else "step")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=not self.dt, steps=[1, 2, 5, 10]))


def compared_run(run: ComparedRun, title: str, summary: Summary, *, brief: bool) -> Figure:
    """Draws a run of the controller `title` beside the MPC's.

    The top row shows the quantity that failed or, if none did, the accumulated cost. The rows
    below it show outputs, constraints, states and control inputs over the same time. A `brief`
    figure has only the top row.
    """
    whole = _Window(0, max(len(run.own.x), len(run.mpc.x)) - 1, summary.dt)
    zoom = _zoom(run, whole)
    lower_panels = [] if brief else _lower_panels(run, summary, zoom)
    columns = 2 if zoom == whole and len(lower_panels) in (0, 1, 2, 4) else 3
    rows = 1 + math.ceil(len(lower_panels) / columns)
    figure, grid = panels(rows, columns, width=3.1, height=2.1)
    figure.set_layout_engine("constrained", hspace=0.08)
    _draw_top_row(list(grid[0]), run, zoom=zoom, whole=whole)
    for axes, (signal, as_difference) in zip(grid[1:].flat, lower_panels, strict=False):
        draw = _draw_difference if as_difference else _draw_signal
        draw(axes, signal, zoom, held=signal.name in summary.inputs)
    for axes in grid.flat:
        if not axes.lines:
            axes.remove()
    one_legend(figure, literal(title, width=20))
    return figure


def _zoom(run: ComparedRun, whole: _Window) -> _Window:
    """Returns the time of the failure or, without one, the transient, with some room."""
    first, last = (run.failure.first, run.failure.last) if run.failure else (0, _transient(run))
    room = max(4, (last - first) // 3)
    start = 0 if first <= 2 * room else first - room
    return _Window(start, min(last + room, whole.last), whole.dt)


def _transient(run: ComparedRun) -> int:
    """Returns the last step at which a state of either run is away from its final value.

    A run that keeps switching has no such step, so only its first switches count.
    """
    last = 0
    for states in (np.nan_to_num(run.own.x), np.nan_to_num(run.mpc.x)):
        moving = np.abs(states - states[-1]) > _AT_STEADY_STATE * np.ptp(states, axis=0)
        last = max(last, int(np.flatnonzero(moving.any(axis=1)).max(initial=0)))
    u = np.nan_to_num(run.mpc.u)
    jumps = np.flatnonzero((np.abs(np.diff(u, axis=0)) > _JUMP * np.ptp(u, axis=0)).any(axis=1))
    return int(jumps[_MOST_JUMPS:].min(initial=last))


def _draw_top_row(row: list[Axes], run: ComparedRun, *, zoom: _Window, whole: _Window) -> None:
    signal = run.failure.signal if run.failure else run.cost
    assert signal, "every validated run has its accumulated cost"
    is_constraint = bool(run.failure and run.failure.fault in ("overstep", "outside"))
    _draw_signal(row[0], signal, zoom)
    if is_constraint and (signal.lower or signal.upper):
        _draw_violation(row[1], signal, zoom)
    else:
        _draw_difference(row[1], signal, zoom)
    if zoom != whole:
        _draw_signal(row[2], signal, whole)
        row[2].axvspan(zoom.time(zoom.first), zoom.time(zoom.last), color="0.92", zorder=0)
        row[2].set_title("the left panel over the whole run")
    if run.noise_ends is not None:
        for axes in (each for each in row if each.lines):
            limits = axes.get_xlim()
            if limits[0] < zoom.time(run.noise_ends) < limits[1]:
                axes.axvline(zoom.time(run.noise_ends), **_NOISE_ENDS)
    if run.failure:
        for axes in row[:2]:
            axes.title.set_fontweight("bold")


def _lower_panels(run: ComparedRun, summary: Summary, zoom: _Window) -> list[tuple[Signal, bool]]:
    """Returns the signals to draw below the top row, and whether to draw each as a difference."""
    states = _signals(run, "x", summary.states, first_bound=0)
    inputs = _signals(run, "u", summary.inputs, first_bound=len(summary.states))
    # The state and the inputs that differ most from the MPC's come first.
    states.insert(0, states.pop(run.state))
    inputs.sort(key=lambda signal: -_relative_difference(signal, zoom))
    shown: dict[str, Signal] = {}
    for signal in [*run.outputs[:2], *run.constraints[:3], *states]:
        if not (run.failure and signal.name == run.failure.signal.name and not signal.set_point):
            shown.setdefault(signal.name, signal)
    for state in states:  # an output that is a state has bounds too
        if (output := shown.get(state.name)) and not (output.lower or output.upper):
            shown[state.name] = output.model_copy(
                update={"lower": state.lower, "upper": state.upper}
            )
    outputs = [signal for signal in shown.values() if signal.name not in summary.inputs][:4]
    if not run.outputs:  # the cost does not say which output follows which reference
        outputs += [
            Signal(name=f"reference {name}", own=[], mpc=[], set_point=values)
            for name, values in list(run.references.items())[:1]
        ]
    overlapping = [
        signal
        for signal in (*outputs[:1], inputs[0])
        if run.failure and 0 < _relative_difference(signal, zoom) < _OVERLAP
    ]
    return [
        *((signal, False) for signal in (*outputs, *inputs[:2])),
        *((signal, True) for signal in overlapping),
    ]


def _signals(run: ComparedRun, field: str, names: list[str], first_bound: int) -> list[Signal]:
    """Returns the states (`x`) or the control inputs (`u`), with their bounds."""
    own, mpc = (np.array(getattr(each, field)) for each in (run.own, run.mpc))
    if field == "u":  # the last control input is held until the run ends
        own, mpc = (np.vstack([inputs, inputs[-1:]]) for inputs in (own, mpc))
    signals = []
    for index, name in enumerate(names):
        lower, upper = (
            None if bound is None else [bound] * len(own)
            for bound in run.bounds[first_bound + index]
        )
        curves = {"own": own[:, index].tolist(), "mpc": mpc[:, index].tolist()}
        signals.append(Signal(name=name, lower=lower, upper=upper, **curves))
    return signals


def _difference(signal: Signal) -> np.ndarray:
    steps = min(len(signal.own), len(signal.mpc))
    with np.errstate(invalid="ignore"):
        return np.subtract(signal.own[:steps], signal.mpc[:steps])


def _relative_difference(signal: Signal, window: _Window) -> float:
    """Returns the largest difference between the two curves, as a share of their range."""
    both = np.append(window.of(signal.own), window.of(signal.mpc))
    both = both[np.isfinite(both)]
    if not (both.size and np.ptp(both)):
        return 0.0
    return float(np.nanmax(np.abs(window.of(_difference(signal))), initial=0) / np.ptp(both))


def _draw_signal(axes: Axes, signal: Signal, window: _Window, held: bool = False) -> None:
    """Draws both curves, the set point, and the bounds. A `held` signal is drawn as steps."""
    drawstyle = "steps-post" if held else "default"
    window.plot(axes, signal.mpc, drawstyle=drawstyle, **_MPC)
    window.plot(axes, signal.own, drawstyle=drawstyle, **_CONTROLLER)
    if signal.set_point:
        window.plot(axes, signal.set_point, drawstyle="steps-post", **_SET_POINT)
    low, high = axes.get_ylim()
    reach = 2 * (high - low)  # a bound that is further away would flatten the curves
    for bound in filter(None, (signal.lower, signal.upper)):
        values = window.of(bound)
        if not ((low - reach < values) & (values < high + reach)).any():
            continue
        if not signal.at_end:
            window.plot(axes, bound, **_BOUND)
        elif window.last >= len(bound) - 1:
            end = window.time(len(bound) - 1)
            axes.plot(end, bound[-1], "<", color=PALETTE[3], label="terminal bound", clip_on=False)
    axes.set_title(literal(signal.name))


def _draw_difference(axes: Axes, signal: Signal, window: _Window, held: bool = False) -> None:
    axes.axhline(0, color=_MPC["color"], linewidth=_MPC["linewidth"])
    drawstyle = "steps-post" if held else "default"
    window.plot(axes, _difference(signal), drawstyle=drawstyle, **_CONTROLLER)
    axes.set_title(literal(f"{signal.name}: controller minus MPC"))


def _draw_violation(axes: Axes, signal: Signal, window: _Window) -> None:
    """Draws how far each curve is beyond its bounds, which shows a violation of any size."""
    for values, style in ((signal.mpc, _MPC), (signal.own, _CONTROLLER)):
        violation = np.zeros(len(values))
        for bound, sign in ((signal.lower, -1), (signal.upper, 1)):
            if bound:
                violation = np.maximum(violation, sign * np.subtract(values, bound))
        if signal.at_end:
            violation[:-1] = np.nan
        window.plot(axes, violation, marker="o" if signal.at_end else "", **style)
    axes.set(title="constraint violation", ylabel="distance beyond the bound")
