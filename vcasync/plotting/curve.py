"""One curve with its bands: a line in a shade, or points with bars."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vcasync.plotting import style
from vcasync.support.arrays import FloatArray, IntArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_SHAPES = {"constant": (style.RED, "--"), "line": (style.GREEN, "-.")}
_BARS = (1.2, 2.8)  # the thickness of the widest band's bars, and of the other's
_SLIVER = 0.075  # of the time axis: a shorter stretch is drawn as one point with a bar
_BUNCHES = 4  # so many stretches are bunches of visits, which may be twice as long
_SCHEDULE = 12  # the most visit times that are drawn as points on a curve
_WAVE = 20  # the fewest visits at each of those times, on average, that make them waves
RATIOS = (1e-200, 1e200)  # a limit past these, or one that overflowed, is far off any axis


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
    """A curve, and what its axes say of it."""

    title: str
    ylabel: str
    bands: Mapping[str, Band]  # by label, widest first
    shapes: Mapping[str, FloatArray] = field(default_factory=dict)  # "constant", "line": (time,)
    level: bool = False  # a mean, say, not an effect: zero is then no landmark

    @property
    def widest(self) -> Band:
        return next(iter(self.bands.values()))


def runs(segment: IntArray, values: FloatArray) -> list[IntArray]:
    """The positions of each stretch that has neither a gap nor a NaN."""
    known = np.flatnonzero(np.isfinite(values))
    breaks = (np.diff(known) > 1) | (np.diff(segment[known]) != 0)
    return np.split(known, np.flatnonzero(breaks) + 1) if len(known) else []


def stretches(band: Band) -> tuple[list[IntArray], IntArray]:
    """The stretches to draw as lines, and the most precise time of each that is too short."""
    every = runs(band.segment, band.estimate)
    lines, points, share = [], [], _SLIVER * (2 if len(every) >= _BUNCHES else 1)
    for run in every:
        time = band.time[run]
        if np.ptp(time) > share * (band.time[every[-1][-1]] - band.time[every[0][0]]):
            lines.append(run)
            continue
        with np.errstate(invalid="ignore"):
            width = band.upper[run] - band.lower[run]
        narrowest = ~(width > width.min() * (1 + 1e-6))
        points.append(run[narrowest][np.argmin(np.abs(time - time.mean())[narrowest])])
    return lines, np.array(points, dtype=np.intp)


def _limits(band: Band, ratio: bool) -> FloatArray:
    limits = np.array([band.lower, band.upper])
    return np.clip(limits, *RATIOS) if ratio else limits


def is_schedule(visits: FloatArray | None) -> bool:
    return visits is not None and visits.shape[1] <= _SCHEDULE


def waves(time: FloatArray) -> tuple[FloatArray, float] | None:
    """A panel's few shared times, at which dots would hide each other, and a width for a bar."""
    distinct = np.unique(time)
    if not 1 < len(distinct) <= min(_SCHEDULE, len(time) / _WAVE):
        return None
    return distinct, min(0.6 * np.diff(distinct).min(), 0.04 * np.ptp(distinct))


@dataclass(frozen=True)
class Pen:
    """How to draw one of the curves of an axes."""

    ax: Axes
    index: int  # of its style
    dodge: float  # how far its bars stand to the right of their times, in points
    n_curves: int  # on the axes

    @property
    def alone(self) -> bool:
        return self.n_curves == 1

    @property
    def colour(self) -> str:
        return str(style.group_style(self.index)["color"])

    def _look(self, *, line: bool, marker: bool) -> dict[str, Any]:
        look = style.group_style(self.index) | {"linewidth": 1.7, "markersize": 4.5, "zorder": 3}
        return look | ({} if line else {"linestyle": ""}) | ({} if marker else {"marker": ""})

    def _points(self, time: FloatArray, estimate: FloatArray, bars: Sequence[FloatArray]) -> None:
        """`bars` are (lower, upper; time), widest first."""
        from matplotlib.transforms import ScaledTranslation

        ax = self.ax
        drawn: list[Artist] = [*ax.plot(time, estimate, **self._look(line=False, marker=True))]
        for depth, (lower, upper) in enumerate(bars):
            drawn.append(ax.vlines(time, lower, upper, color=self.colour, lw=_BARS[depth]))
        if self.dodge:  # on the page only, so that the times stay as they are
            shift = ScaledTranslation(self.dodge / 72, 0, ax.figure.dpi_scale_trans)
            for artist in drawn:
                artist.set_transform(ax.transData + shift)

    def _line(self, time: FloatArray, estimate: FloatArray, shades: Sequence[FloatArray]) -> None:
        from matplotlib.collections import LineCollection

        look, opacity = self._look(line=True, marker=False), min(0.2, 0.28 / self.n_curves)
        self.ax.plot(time, estimate, **look)
        for lower, upper in shades:
            self.ax.fill_between(time, lower, upper, color=self.colour, alpha=opacity, linewidth=0)
        if not self.alone:  # shades that overlap cannot be told apart without their edges
            sides = [np.column_stack([time, side]) for side in shades[0]]
            edges = LineCollection(sides, colors=self.colour, lw=0.6, ls=look["linestyle"])
            self.ax.add_collection(edges, autolim=False)

    def curve(self, panel: Panel, ratio: bool, visits: FloatArray | None) -> dict[str, Artist]:
        """Draw it, and give the legend's entries for all but the estimate."""
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch

        time, estimate = panel.widest.time, panel.widest.estimate
        lines, points = stretches(panel.widest)
        limits = [_limits(band, ratio) for band in panel.bands.values()]
        if len(points):
            self._points(time[points], estimate[points], [x[:, points] for x in limits])
        for run in lines:
            self._line(time[run], estimate[run], [x[:, run] for x in limits])

        entries: dict[str, Artist] = {}
        ink = self.colour if self.alone else style.GREY
        for depth, label in enumerate(panel.bands):
            shade = Patch(color=ink, alpha=1 - 0.8 ** (depth + 1), linewidth=0)
            bar = Line2D([], [], color=ink, ls="", marker="|", ms=10, mew=_BARS[depth])
            entries[label] = shade if lines else bar
        for name, values in panel.shapes.items():
            colour, dashes = _SHAPES[name]
            look: dict[str, Any] = {"linestyle": dashes, "linewidth": 1.2}
            self.ax.plot(time, values, color=colour if self.alone else self.colour, **look)
            entries[f"best {name}"] = Line2D([], [], color=colour if self.alone else ink, **look)
        if visits is not None and is_schedule(visits):
            seen = visits[0][(visits[0] >= time[0]) & (visits[0] <= time[-1])]
            values = np.array([np.interp(seen, time, x) for x in (estimate, *limits[0])])
            replace(self, dodge=0)._points(seen, values[0], [values[1:]] if self.alone else [])
        return entries

    def handle(self, panel: Panel, visits: FloatArray | None) -> Artist:
        """The estimate, for a legend."""
        from matplotlib.lines import Line2D

        lines, points = stretches(panel.widest)
        marker = bool(len(points)) or is_schedule(visits)
        return Line2D([], [], **self._look(line=bool(lines), marker=marker))
