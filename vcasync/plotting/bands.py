"""Curves with their bands."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from vcasync.plotting import clipping, style
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import percent

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHAPES = {"constant": (style.RED, "--"), "line": (style.GREEN, "-.")}
_Dashes = Literal["-", "--", "-.", ":"]
_DASHES = get_args(_Dashes)
_RUG = 0.06  # of the height of a panel
_RATIOS = (1e-200, 1e200)  # a limit past these, or one that overflowed, is far off any axis


@dataclass(frozen=True)
class Band:
    """A curve and its limits, as they are to be drawn: all (time,)."""

    time: FloatArray
    segment: IntArray
    estimate: FloatArray
    lower: FloatArray
    upper: FloatArray


@dataclass(frozen=True)
class Panel:
    """What one set of axes shows."""

    title: str
    ylabel: str
    bands: Mapping[str, Band]  # by label, widest first
    shapes: Mapping[str, FloatArray] = field(default_factory=dict)  # "constant", "line": (time,)


def band_label(alpha: float, kind: str) -> str:
    """The name of a band, for a legend."""
    name = {"studentized": "simultaneous band", "flat": "flat simultaneous band"}
    return f"{percent(1 - alpha)} {name.get(kind, 'pointwise intervals')}"


def runs(segment: IntArray, values: FloatArray) -> list[IntArray]:
    """The positions of each stretch that has neither a gap nor a NaN."""
    known = np.flatnonzero(np.isfinite(values))
    breaks = (np.diff(known) > 1) | (np.diff(segment[known]) != 0)
    return np.split(known, np.flatnonzero(breaks) + 1) if len(known) else []


def _too_short(band: Band, run: IntArray) -> bool:
    """Whether a stretch would be too thin to see as a line in a shaded area."""
    return bool(np.ptp(band.time[run]) <= 0.005 * np.ptp(band.time))


def _draw_limits(ax: Axes, band: Band, colour: str, opacity: float, ratio: bool) -> None:
    for run in runs(band.segment, band.estimate):
        time, lower, upper = band.time[run], band.lower[run], band.upper[run]
        if ratio:
            lower, upper = np.clip([lower, upper], *_RATIOS)
        if _too_short(band, run):
            ax.vlines(time, lower, upper, color=colour, alpha=min(2 * opacity, 1), linewidth=3)
        else:
            ax.fill_between(time, lower, upper, color=colour, alpha=opacity, linewidth=0)


def _draw_estimate(ax: Axes, band: Band, colour: str, dashes: _Dashes = "-") -> Artist:
    from matplotlib.lines import Line2D

    for run in runs(band.segment, band.estimate):
        marker = "o" if _too_short(band, run) else ""
        ax.plot(
            band.time[run],
            band.estimate[run],
            color=colour,
            linestyle=dashes,
            linewidth=1.6,
            marker=marker,
            markersize=4,
        )
    return Line2D([], [], color=colour, linestyle=dashes, linewidth=1.6)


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


def _finish(ax: Axes, panel: Panel, xlabel: str, ratio: bool, earlier: FloatArray) -> None:
    """Label and scale a panel. `earlier` is the range of what the caller had drawn on it."""
    ax.set_title(style.plain(panel.title, 36), fontsize="medium")
    ax.set_xlabel(style.plain(xlabel, 44))
    ax.set_ylabel(style.plain(panel.ylabel, 34))
    if ratio and any((band.estimate > _RATIOS[1]).any() for band in panel.bands.values()):
        _note(ax, "ratios too large to draw:\nrescale the covariate")
        return
    limits = np.concatenate([[b.lower, b.upper] for b in panel.bands.values()], axis=None)
    limits = limits[np.isfinite(limits)]
    if not len(limits):
        _note(ax, "not identified at any time")
        return
    null = float(ratio)
    bands = [np.array([b.estimate, b.lower, b.upper]) for b in panel.bands.values()]
    if ratio:
        bands = [np.log(np.clip(band, *_RATIOS)) for band in bands]
        limits = np.log(np.clip(limits, *_RATIOS))
    if shown := clipping.ordinary_range(bands):
        limits = np.array(shown)
        low, high = np.exp(limits) if ratio else limits
        # Unlike set_ylim, this leaves room for whatever else is drawn on the axis or shares it.
        ax.dataLim.intervaly = min(low, earlier[0]), max(high, earlier[1])
        ax.autoscale_view()
    if ratio:
        ax.set_yscale("log")
        style.plain_log_ticks(ax.yaxis)
    # The line of no effect is left out when reaching it would flatten the curve.
    if max(limits.min(), -limits.max()) <= 2 * np.ptp(limits):
        ax.axhline(null, color=style.GREY, linewidth=0.8, zorder=0.5)


def _mark_overruns(
    made: Sequence[Axes], panels: Sequence[Panel], colour: Callable[[str], str]
) -> dict[str, Artist]:
    """Mark where bands leave their axes, which are final only now, and give the legend's entry."""
    marked = [
        clipping.mark_overruns(ax, band.time, band.lower, band.upper, colour(label))
        for ax, panel in zip(made, panels, strict=True)
        for label, band in panel.bands.items()
    ]
    return clipping.legend_entry(style.BLACK) if any(marked) else {}


def plot_bands(
    panels: Sequence[Panel],
    *,
    xlabel: str,
    ratio: bool,
    axes: style.AxesLike,
    visits: FloatArray | None = None,
) -> Figure:
    """A panel for each curve, with one or two bands around it. Ratios get a logarithmic axis.

    `visits` is a histogram to draw along the time axis: (time, count; bar).
    """
    from matplotlib.patches import Patch

    figure, made = style.panels(len(panels), axes)
    entries: dict[str, Artist] = {}
    for ax, panel in zip(made, panels, strict=True):
        earlier = np.array(ax.dataLim.intervaly)
        widest = next(iter(panel.bands.values()))
        entries["estimate"] = _draw_estimate(ax, widest, style.BLUE)
        for depth, (label, band) in enumerate(panel.bands.items(), start=1):
            _draw_limits(ax, band, style.BLUE, 0.2, ratio)
            entries[label] = Patch(color=style.BLUE, alpha=1 - 0.8**depth, linewidth=0)
        for name, values in panel.shapes.items():
            colour, dashes = _SHAPES[name]
            (entries[f"best {name}"],) = ax.plot(
                widest.time, values, color=colour, linestyle=dashes, linewidth=1.3
            )
        _finish(ax, panel, xlabel, ratio, earlier)
        if visits is not None:
            entries["visits"] = _draw_visits(ax, widest.time, *visits)
    entries |= _mark_overruns(made, panels, lambda _: style.BLUE)
    style.add_legend(figure, None if axes is None else made[0], entries)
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
    """A panel for each term, with the curve and band of each labelled fit that has it."""
    from matplotlib.patches import Patch

    figure, made = style.panels(len(panels), axes)
    colours = dict(zip(labels, cycle(style.COLOURS)))
    drawn: dict[str, Artist] = {}
    for ax, panel in zip(made, panels, strict=True):
        earlier = np.array(ax.dataLim.intervaly)
        for label, band in panel.bands.items():
            i, colour = labels.index(label), colours[label]
            _draw_limits(ax, band, colour, 0.14, ratio)
            drawn[label] = _draw_estimate(ax, band, colour, _DASHES[i % len(_DASHES)])
        _finish(ax, panel, xlabel, ratio, earlier)
    entries = {label: drawn[label] for label in labels if label in drawn}
    entries[shading] = Patch(color=style.GREY, alpha=0.3, linewidth=0)
    entries |= _mark_overruns(made, panels, colours.__getitem__)
    style.add_legend(figure, None if axes is None else made[0], entries)
    return figure
