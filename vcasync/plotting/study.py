"""Estimates from simulated data, against the curves that made the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from vcasync.plotting import style
from vcasync.plotting.bands import draw_panels
from vcasync.plotting.curve import Panel
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_against_truth(
    panels: Sequence[Panel], truths: Sequence[FloatArray], *, columns: int
) -> Figure:
    """Draw each panel with its true curve, in a grid with that many `columns`.

    Each of `truths` holds the true values at its panel's times. Panels with the same `ylabel` share
    a vertical scale.
    """
    figure, axes = style.panels(len(panels), columns=columns, size=(2.7, 2.6))
    entries = draw_panels(axes, panels, xlabel="time", ratio=False)[axes[0]]
    limits: dict[str, list[float]] = {}
    for ax, panel, truth in zip(axes, panels, truths, strict=True):
        time = panel.widest.time
        (entries["truth"],) = ax.plot(time, truth, color=style.RED, linestyle="--", linewidth=1.3)
        limits.setdefault(panel.ylabel, []).extend(ax.get_ylim())
    for ax, panel in zip(axes, panels, strict=True):
        ax.set_ylim(min(limits[panel.ylabel]), max(limits[panel.ylabel]))
    style.add_legend(figure, None, entries)
    style.add_caption(figure, style.SYNTHETIC)
    return figure
