"""The plots of a fit: the predictions along each log, the residuals, and the correlations."""

import numpy as np
import seaborn as sns

from manifold_mpc.commissioning.identification.estimation.confidence import Confidence
from manifold_mpc.commissioning.identification.estimation.likelihood import Likelihood
from manifold_mpc.commissioning.identification.estimation.samples import Samples
from manifold_mpc.commissioning.identification.estimation.scores import Validation
from manifold_mpc.commissioning.page import Plot
from manifold_mpc.report.figures import style

_MOST_LOGS = 10
_MOST_COLUMNS = 6  # of the sensors, and of the signals


def plots(likelihood: Likelihood, confidence: Confidence, validation: Validation) -> list[Plot]:
    """Returns the plots of the page."""
    samples, names = likelihood.kalman.samples, likelihood.kalman.model.equations.names
    logs = sorted({each.log for each in samples.stretches})[:_MOST_LOGS]
    found = [_along_log(samples, index, likelihood.used, validation) for index in logs]
    found.append(_autocorrelations(confidence, likelihood.counted.sum(axis=0)))
    return [*found, _correlations(names, confidence)] if len(names) > 1 else found


def _along_log(samples: Samples, index: int, used: np.ndarray, validation: Validation) -> Plot:
    log, stretches = samples.logs[index], [each for each in samples.stretches if each.log == index]
    # The row before each stretch has no reading, and so breaks the lines.
    rows = np.concatenate([np.r_[each.rows.start - 1 : each.rows.stop] for each in stretches])
    time = np.concatenate([np.append(np.nan, log.time[each.segment]) for each in stretches])
    label = "time"
    if (np.diff(time[np.isfinite(time)]) < 0).any():
        time, label = time * 0 + np.arange(len(time)), "sample"
    sensors = [(i, name) for i, name in enumerate(samples.sensors) if name in log.values]
    sensors, signals = sensors[:_MOST_COLUMNS], samples.columns[:_MOST_COLUMNS]
    heights = [2, 1] * len(sensors) + [1] * len(signals)
    figure, grid = style.panels(
        len(heights),
        1,
        width=7.5,
        height=0.9 * np.mean(heights),
        sharex=True,
        height_ratios=heights,
    )
    for (i, name), top, bottom in zip(sensors, grid[::2, 0], grid[1::2, 0], strict=False):
        readings = samples.readings[rows, i]
        good = np.where(used[rows, i], readings, np.nan)
        top.plot(time, good, ".", color="0.55", markersize=3, label="reading")
        top.plot(time, validation.fitted[rows, i], color=style.PALETTE[0], label="fitted")
        limits = top.get_ylim()
        guessed = validation.first_guess[rows, i]
        top.plot(time, guessed, "--", color=style.PALETTE[1], zorder=1, label="first guess")
        if (bad := np.isfinite(readings) & ~used[rows, i]).any():
            shown = readings[bad].clip(*limits)
            top.plot(time[bad], shown, "x", color=style.PALETTE[3], clip_on=False, label="bad")
        top.set(ylabel=name, ylim=limits)
        bottom.axhspan(-2, 2, color=style.PALETTE[0], alpha=0.12, linewidth=0)
        bottom.plot(time, validation.residuals[rows, i], ".", color="0.2", markersize=2)
        bottom.set_ylabel("residual")
    for i, (name, axes) in enumerate(zip(signals, grid[2 * len(sensors) :, 0], strict=True)):
        axes.step(time, samples.signals[rows, i, 0], where="post", color="0.2", linewidth=0.9)
        axes.set_ylabel(name)
    held_out = time[validation.held_out[rows]]
    for axes in grid.flat if held_out.size else ():
        axes.axvspan(held_out[0], held_out[-1], color="0.94", zorder=0, label="held out")
    grid[-1, 0].set_xlabel(label)
    figure.align_ylabels()
    style.one_legend(figure)
    return Plot(
        figure,
        f"{log.path.name}: the readings, and their predictions from {validation.span} sample(s) "
        "earlier. The residuals are the errors one sample ahead in standard deviations, and 95% of "
        "them should lie in the band. A bad reading beyond the axis is marked at its edge.",
    )


def _autocorrelations(confidence: Confidence, counts: np.ndarray) -> Plot:
    shown = list(confidence.autocorrelation.items())[:_MOST_COLUMNS]
    figure, panels = style.wrapped_panels(len(shown), width=3.1, height=2.0)
    for axes, (name, values), count in zip(panels, shown, counts, strict=False):
        band = 2 / np.sqrt(max(count, 4))
        axes.axhspan(-band, band, color=style.PALETTE[0], alpha=0.12, linewidth=0)
        axes.bar(np.arange(1, len(values) + 1), values, color="0.3")
        axes.set(title=name, xlabel="lag, in readings", ylabel="autocorrelation")
        axes.locator_params(axis="x", integer=True)
    return Plot(figure, "The residuals' autocorrelation. For white noise, 95% lies in the band.")


def _correlations(names: list[str], confidence: Confidence) -> Plot:
    size = min(1.2 + 0.45 * len(names), 8)
    figure, grid = style.panels(1, 1, width=size, height=size)
    sns.heatmap(
        confidence.correlation,
        ax=grid[0, 0],
        vmin=-1,
        vmax=1,
        cmap="vlag",
        annot=len(names) <= 12,
        fmt=".2f",
        xticklabels=names,
        yticklabels=names,
    )
    caption = (
        "The correlation of the estimates. Near 1 or -1, one constant can make up for another."
    )
    return Plot(figure, caption)
