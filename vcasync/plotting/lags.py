"""A column's coefficients against their lags."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vcasync.plotting import style
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CONSTANT = "constant"  # the series of the coefficients that do not vary
_MOST_TICKS = 8
_WINDOW: dict[str, Any] = {"linewidth": 3, "alpha": 0.35}


@dataclass(frozen=True)
class Panel:
    """One column. Each series is (estimate, lower and upper; lag), with NaN at lags it lacks."""

    title: str
    ylabel: str
    lags: FloatArray  # (lag, its nearer and its further end)
    series: Mapping[str, FloatArray]


def _draw_column(ax: Axes, panel: Panel, labels: Sequence[str], ratio: bool) -> dict[str, Artist]:
    """Draw one column's coefficients, and return the legend's entry for each series.

    `labels` lists the series of all the panels, so that each keeps its style throughout.
    """
    ticks = np.unique(np.append(panel.lags, 0.0))
    span = np.ptp(ticks)
    middle = panel.lags.mean(axis=1)
    ax.axhline(1.0 if ratio else 0.0, color=style.GREY, linewidth=0.8)
    # Intervals that would stand on one another are set side by side.
    drawn = np.array([np.isfinite(values[0]) for values in panel.series.values()])
    shift = np.zeros(drawn.shape)
    for place in np.unique(middle):
        here = drawn & (middle == place)
        shift[here] = 0.025 * span * (np.arange(here.sum()) - (here.sum() - 1) / 2)
    entries: dict[str, Artist] = {}
    for (label, values), has, moved in zip(panel.series.items(), drawn, shift, strict=True):
        look = style.group_style(labels.index(label))
        colour = look["color"]
        estimate, lower, upper = values[:, has]
        x = (middle + moved)[has]
        ax.hlines(estimate, *panel.lags[has].T, color=colour, **_WINDOW)
        ax.vlines(x, lower, upper, color=colour, linewidth=1.2)
        (entries[label],) = ax.plot(x, estimate, look["marker"], color=colour, markersize=5)
    if len(ticks) <= _MOST_TICKS and np.diff(ticks).min() > span / 12:
        ax.set_xticks(ticks, [f"{tick:.4g}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
    ax.set_xlim(ticks[0] - 0.1 * span, ticks[-1] + 0.1 * span)
    if ratio:
        ax.set_yscale("log")
        style.plain_log_ticks(ax.yaxis)
    return entries


def plot_lags(
    panels: Sequence[Panel], *, xlabel: str, interval: str, ratio: bool, axes: style.AxesLike
) -> Figure:
    """Draw a point and an interval at each lag, with a bar across each window of lags.

    `interval` is what the legend calls the intervals. With `ratio`, the values are odds or rate
    ratios, and get a logarithmic axis.
    """
    from matplotlib.lines import Line2D

    figure, made = style.panels(len(panels), axes)
    labels = list(dict.fromkeys(label for panel in panels for label in panel.series))
    entries: dict[str, Artist] = {}
    for ax, panel in zip(made, panels, strict=True):
        entries |= _draw_column(ax, panel, labels, ratio)
        ax.set_title(style.plain(panel.title, 36), fontsize="medium")
        ax.set(xlabel=style.plain(xlabel, 40), ylabel=style.plain(panel.ylabel, 34))
    colour = style.GREY if len(labels) > 1 else style.group_style(0)["color"]
    if labels == [CONSTANT]:
        entries = {"estimate": entries[CONSTANT]}
    entries[interval] = Line2D([], [], color=colour, linestyle="", marker="|", markersize=12)
    if any(np.ptp(panel.lags, axis=1).any() for panel in panels):
        entries["window"] = Line2D([], [], color=colour, **_WINDOW)
    style.add_legend(figure, None if axes is None else made[0], entries)
    return figure
