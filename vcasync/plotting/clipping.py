"""Keeping a few huge intervals from setting an axis, and showing where they leave it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_WIDE_INTERVAL = 4  # times the median width of the band
_MOST_CUT = 0.15  # of a band's times: wide intervals at more of them are the band's own shape
_WILD_FIT = 4  # times the range of the other fits
_MOST_ARROWHEADS = 20  # of one band, along one edge
_MARGIN = 0.15  # of the ordinary range, on each side, so that the band is seen to widen


def _without_wild_fits(usual: list[FloatArray]) -> list[FloatArray]:
    """Leave out the fits whose (3, time) bands range far more widely than most of the others'."""
    # A constant is drawn from two times, and its interval is no yardstick for a curve's band.
    ranges = sorted(float(np.ptp(band)) for band in usual if band.shape[1] > 2)
    if not ranges:
        return usual
    lower_median = ranges[(len(ranges) - 1) // 2]
    return [band for band in usual if np.ptp(band) <= _WILD_FIT * lower_median]


def ordinary_range(
    bands: Iterable[FloatArray], *, rivals: bool = False
) -> tuple[float, float] | None:
    """Choose a range for the vertical axis that a few very wide intervals do not dictate.

    Each band is (estimate, lower, upper; time), on the scale of the axis. Returns None if the
    ordinary intervals fill half of the full range anyway, so that nothing need be cut off. With
    `rivals`, the bands are several fits of one curve, and a wild one does not set the range either.
    """
    known = [band[:, np.isfinite(band).all(axis=0)] for band in bands]
    usual = []
    for band in known:
        width = band[2] - band[1]
        if width.any():
            median, most = np.quantile(width[width > 0], [0.5, 1 - _MOST_CUT], method="lower")
            usual.append(band[:, width <= max(_WIDE_INTERVAL * median, most)])
    if not usual:
        return None
    shown = np.concatenate(_without_wild_fits(usual) if rivals else usual, axis=None)
    estimate, lower, upper = np.concatenate(known, axis=1)
    # An interval that misses the usual range is a finding, however wide it is.
    shown = np.append(shown, estimate[(lower > shown.max()) | (upper < shown.min())])
    if upper.max() - lower.min() <= 2 * np.ptp(shown):
        return None
    room = _MARGIN * np.ptp(shown)
    return max(shown.min() - room, lower.min()), min(shown.max() + room, upper.max())


def _thinned(times: FloatArray, least_step: float) -> list[float]:
    """Some of `times`, in order, that are at least `least_step` apart."""
    kept: list[float] = []
    for time in np.sort(times).tolist():
        if not kept or time - kept[-1] >= least_step:
            kept.append(time)
    return kept


def mark_overruns(
    ax: Axes, time: FloatArray, lower: FloatArray, upper: FloatArray, colour: str
) -> bool:
    """Put arrowheads on the edge of `ax` where a band runs off it.

    `lower` and `upper` are the band's limits at `time`. Returns whether any arrowhead was drawn.
    """
    low, high = ax.get_ylim()
    edges = [(0, "v"), (1, "^")] if low < high else [(1, "^"), (0, "v")]
    beyond = [lower < min(low, high), upper > max(low, high)]
    for (edge, marker), off in zip(edges, beyond, strict=True):
        if off.any():
            marked = _thinned(time[off], np.ptp(time) / _MOST_ARROWHEADS)
            ax.plot(
                marked,
                np.full(len(marked), edge),
                linestyle="",
                marker=marker,
                markersize=4,
                color=colour,
                transform=ax.get_xaxis_transform(),
                clip_on=False,
            )
    return any(off.any() for off in beyond)


def legend_entry(colour: str) -> dict[str, Artist]:
    """What the arrowheads mean."""
    from matplotlib.lines import Line2D

    marker = Line2D([], [], linestyle="", marker="^", markersize=4, color=colour)
    return {"band runs off the axis": marker}
