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
_MARGIN = 0.15  # of the ordinary range, on each side, so that the band is seen to widen


def ordinary_range(bands: Iterable[FloatArray]) -> tuple[float, float] | None:
    """Choose a range for the vertical axis that a few very wide intervals do not dictate.

    Each band is (estimate, lower, upper; time), on the scale of the axis. Returns None if the
    ordinary intervals fill half of the full range anyway, so that nothing need be cut off.
    """
    known = [band[:, np.isfinite(band).all(axis=0)] for band in bands]
    usual = []
    for band in known:
        width = band[2] - band[1]
        if width.any():
            usual.append(band[:, width <= _WIDE_INTERVAL * np.median(width[width > 0])].ravel())
    if not usual:
        return None
    shown = np.concatenate(usual)
    estimate, lower, upper = np.concatenate(known, axis=1)
    # An interval that misses the usual range is a finding, however wide it is.
    shown = np.append(shown, estimate[(lower > shown.max()) | (upper < shown.min())])
    if upper.max() - lower.min() <= 2 * np.ptp(shown):
        return None
    room = _MARGIN * np.ptp(shown)
    return max(shown.min() - room, lower.min()), min(shown.max() + room, upper.max())


def mark_overruns(
    ax: Axes, time: FloatArray, lower: FloatArray, upper: FloatArray, colour: str
) -> bool:
    """Put an arrowhead on the edge of `ax` at each time at which a band runs off it.

    `lower` and `upper` are the band's limits at `time`. Returns whether any arrowhead was drawn.
    """
    low, high = ax.get_ylim()
    edges = [(0, "v"), (1, "^")] if low < high else [(1, "^"), (0, "v")]
    beyond = [lower < min(low, high), upper > max(low, high)]
    for (edge, marker), off in zip(edges, beyond, strict=True):
        if off.any():
            ax.plot(
                time[off],
                np.full(off.sum(), edge),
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
