"""The response of a controller at both ends of a tunable range."""

import numpy as np
from matplotlib.figure import Figure

from manifold_mpc.report.figures.style import PALETTE, literal, one_legend, wrapped_panels
from manifold_mpc.scoring.results import TunedResponse


def range_ends(constant: str, responses: list[TunedResponse], dt: float | None) -> Figure:
    """Draws each output and control input at both ends, with its set point and its limits."""
    names = [signal.name for signal in (*responses[0].outputs, *responses[0].inputs)]
    figure, panels = wrapped_panels(len(names), width=2.7, height=2.1)
    levels = []
    for response, colour in zip(responses, PALETTE, strict=False):
        label = f"{constant} = {response.value:g}"
        for index, signal in enumerate([*response.outputs, *response.inputs]):
            is_input = index >= len(response.outputs)
            axes = panels[index]
            time = np.arange(len(signal.own)) * (dt or 1)
            style = "steps-post" if is_input else "default"
            axes.plot(time, signal.own, color=colour, drawstyle=style, label=label)
            if signal.set_point:
                axes.plot(time, signal.set_point, "k:", linewidth=1, label="set point")
            first = -1 if signal.at_end else 0
            limits = [each[first:] for each in (signal.lower, signal.upper) if each]
            levels += [(axes, time[first:], each, colour) for each in limits]
    for axes, name in zip(panels, names, strict=True):
        axes.set(title=literal(name), xlabel="time" if dt else "step", ylim=axes.get_ylim())
    for axes, time, limit, colour in levels:  # after the curves, so that far limits are left out
        axes.plot(time, limit, "--" if len(time) > 1 else "_", color=colour, linewidth=0.8)
    if levels:
        panels[-1].plot([], [], "--", color="0.3", linewidth=0.8, label="limit")
    one_legend(figure)
    return figure
