"""Figures of curves with their bands: panels, axes and legends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from vcasync.plotting import clipping, style
from vcasync.plotting.curve import RATIOS, Panel, Pen, is_schedule, stretches
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import percent

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RUG = 0.06  # of the height of a panel
_DODGE = 5.0  # points between the bars of two groups at one time

# The title, the axis label and the legend's handle of each curve, for the next call on those axes.
_ON_AXES: WeakKeyDictionary[Axes, list[tuple[str, str, Artist]]] = WeakKeyDictionary()


def band_label(alpha: float, kind: str) -> str:
    """The name of a band, for a legend."""
    name = {"studentized": "simultaneous band", "flat": "flat simultaneous band"}
    return f"{percent(1 - alpha)} {name.get(kind, 'pointwise intervals')}"


def _draw_visits(ax: Axes, grid: FloatArray, time: FloatArray, count: FloatArray) -> Artist:
    """Bars that rise from the time axis, with the root of the number of visits."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    margin = 0.02 * np.ptp(grid)
    shown = (time >= grid[0] - margin) & (time <= grid[-1] + margin)
    heights = _RUG * np.sqrt(count[shown] / count[shown].max(initial=1))
    bars = [[(t, 0), (t, height)] for t, height in zip(time[shown], heights, strict=True)]
    rug = LineCollection(bars, colors=style.GREY, linewidths=1, transform=ax.get_xaxis_transform())
    ax.add_collection(rug, autolim=False)
    ax.set_ymargin(_RUG + 0.03)
    return Line2D([], [], color=style.GREY, linestyle="", marker="|", markersize=7)


def _note(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)


def _scale(ax: Axes, panels: Sequence[Panel], ratio: bool, earlier: FloatArray) -> None:
    """Scale the axes of these curves. `earlier` is the range of what was on it before."""
    drawn = []
    for panel in panels:
        lines, points = stretches(panel.widest)
        shown = np.concatenate([points, *lines])
        drawn += [np.array([b.estimate, b.lower, b.upper])[:, shown] for b in panel.bands.values()]
    if ratio and any(
        (band.estimate > RATIOS[1]).any() for p in panels for band in p.bands.values()
    ):
        _note(ax, "ratios too large to draw:\nrescale the covariate")
        return
    if ratio:
        drawn = [np.log(np.clip(band, *RATIOS)) for band in drawn]
    limits = np.concatenate([band[1:] for band in drawn], axis=None)
    limits = limits[np.isfinite(limits)]
    if not len(limits):
        _note(ax, "not identified at any time")
        return
    if ordinary := clipping.ordinary_range(drawn):
        limits = np.array(ordinary)
        low, high = np.exp(limits) if ratio else limits
        # Unlike set_ylim, this leaves room for whatever else is drawn on the axis or shares it.
        ax.dataLim.intervaly = min(low, earlier[0]), max(high, earlier[1])
        ax.autoscale_view()
    if ratio:
        ax.set_yscale("log")
        style.plain_log_ticks(ax.yaxis)
    # The line of no effect is left out when reaching it would flatten the curve.
    is_near = max(limits.min(), -limits.max()) <= 2 * np.ptp(limits)
    if is_near and not all(panel.level for panel in panels):
        ax.axhline(float(ratio), color=style.GREY, linewidth=0.8, zorder=0.5)


def _mark_overruns(drawn: Sequence[tuple[Pen, Panel]]) -> dict[str, Artist]:
    """Mark where bands leave their axes, which are final only now, and give the legend's entry."""
    marked = []
    for pen, panel in drawn:
        band = panel.widest
        lines, points = stretches(band)
        time, lower, upper = np.array([band.time, band.lower, band.upper])[
            :, np.concatenate([points, *lines])
        ]
        marked.append(clipping.mark_overruns(pen.ax, time, lower, upper, pen.colour))
    return clipping.legend_entry(style.BLACK) if any(marked) else {}


def _name_axes(ax: Axes, title: str, xlabel: str, ylabels: Sequence[str]) -> None:
    """Set the texts, in lines that fit. Curves of different kinds are just estimates."""
    from matplotlib.ticker import AutoLocator

    width, height = np.array(ax.bbox.size) / ax.figure.dpi
    ax.set_title(style.plain(title, max(int(12 * width), 36)), fontsize="medium")
    ax.set_xlabel(style.plain(xlabel, max(int(12 * width), 36)))
    ticks = ax.xaxis.get_major_locator()
    if isinstance(ticks, AutoLocator) and np.ptp(ax.dataLim.intervalx) >= 3:
        ticks.set_params(integer=True)  # months 0 to 4 need no halves
    ylabel = ylabels[0] if len(set(ylabels)) == 1 else "estimate"
    ax.set_ylabel(style.plain(ylabel, max(int(11 * height), 28)))


def _pens(ax: Axes, indices: Sequence[int], n_earlier: int = 0) -> list[Pen]:
    """Pens for the curves that one call draws on `ax`, after `n_earlier` from other calls."""
    n = len(indices)
    places = np.arange(n) + (n_earlier or -(n - 1) / 2)
    return [
        Pen(ax, index, float(place) * min(_DODGE, 4 * _DODGE / n), n + n_earlier)
        for index, place in zip(indices, places, strict=True)
    ]


def _draw_axes(
    ax: Axes,
    panels: Sequence[Panel],
    xlabel: str,
    ratio: bool,
    visits: FloatArray | None,
) -> tuple[list[Pen], dict[str, Artist]]:
    """Draw curves on one axes, unlike any that it has already, and give their legend."""
    earlier = _ON_AXES.get(ax, []) if ax.has_data() else []  # it may have been cleared since
    before = np.array(ax.dataLim.intervaly)
    pens = _pens(ax, range(len(earlier), len(earlier) + len(panels)), len(earlier))
    entries: dict[str, Artist] = {}
    for pen, panel in zip(pens, panels, strict=True):
        entries |= pen.curve(panel, ratio, visits)
    every = _ON_AXES[ax] = earlier + [
        (panel.title, panel.ylabel, pen.handle(panel, visits))
        for pen, panel in zip(pens, panels, strict=True)
    ]
    title = ""
    names: dict[str, Artist] = {}
    for i, (name, _, handle) in enumerate(every, start=1):
        names[f"{name} ({i})" if name in names else name] = handle
    if len(every) == 1:
        title, names = panels[0].title, {"estimate": every[0][2]}
    _name_axes(ax, title, xlabel, [ylabel for _, ylabel, _ in every])
    _scale(ax, panels, ratio, before)
    if visits is not None and not is_schedule(visits):
        grid = panels[0].widest.time
        entries["visits"] = _draw_visits(ax, grid, *visits)
    return pens, names | entries


def plot_bands(
    panels: Sequence[Panel],
    *,
    xlabel: str,
    ratio: bool,
    axes: style.AxesLike,
    visits: FloatArray | None = None,
    together: bool = False,
) -> Figure:
    """Each curve with one or two bands around it. Ratios get a logarithmic axis.

    Curves that are `together`, or that are given the same axes, differ in colour and dashes. Their
    titles go to the legend. `visits` is a histogram along the time axis: (time, count; bar).
    """
    figure, made = (
        style.panels(1, axes, size=(7.6, 3.9)) if together else style.panels(len(panels), axes)
    )
    by_axes: dict[Axes, list[Panel]] = {}
    for ax, panel in zip(made * len(panels) if together else made, panels, strict=True):
        by_axes.setdefault(ax, []).append(panel)
    if axes is None and all(panel.level for panel in panels):  # groups' means, to be compared
        for ax in made[1:]:
            ax.sharey(made[0])
    drawn: list[tuple[Pen, Panel]] = []
    legends: dict[Axes, dict[str, Artist]] = {}
    for ax, own in by_axes.items():
        pens, entries = _draw_axes(ax, own, xlabel, ratio, visits)
        drawn += zip(pens, own, strict=True)
        # Lone curves look alike, and share a legend.
        first = next((other for other, seen in legends.items() if "estimate" in seen), ax)
        legends.setdefault(first if pens[0].alone else ax, {}).update(entries)
    legends[made[0]] |= _mark_overruns(drawn)
    for ax, entries in legends.items():
        style.add_legend(figure, None if axes is None else ax, entries, beside=together)
    return figure


def plot_comparison(
    panels: Sequence[Panel],
    labels: Sequence[str],
    *,
    shading: str,
    xlabel: str,
    ratio: bool,
    axes: style.AxesLike,
) -> Figure:
    """A panel for each term, whose `bands` are those of each labelled fit that has the term."""
    figure, made = style.panels(len(panels), axes)
    drawn: list[tuple[Pen, Panel]] = []
    handles: dict[str, Artist] = {}
    entries: dict[str, Artist] = {}
    for ax, panel in zip(made, panels, strict=True):
        before = np.array(ax.dataLim.intervaly)
        fits = [replace(panel, title=fit, bands={shading: b}) for fit, b in panel.bands.items()]
        pens = [
            replace(pen, n_curves=max(len(fits), 2))
            for pen in _pens(ax, [labels.index(fit.title) for fit in fits])
        ]
        for pen, fit in zip(pens, fits, strict=True):
            entries = pen.curve(fit, ratio, None) | entries
            handles[fit.title] = pen.handle(fit, None)
        drawn += zip(pens, fits, strict=True)
        _name_axes(ax, panel.title, xlabel, [panel.ylabel])
        _scale(ax, fits, ratio, before)
    entries = {label: handles[label] for label in labels if label in handles} | entries
    style.add_legend(figure, None if axes is None else made[0], entries | _mark_overruns(drawn))
    return figure
