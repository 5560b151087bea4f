"""Estimates from simulated data, against the curves that made the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from vcasync.plotting import style
from vcasync.plotting.bands import plot_bands
from vcasync.plotting.curve import Panel
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_against_truth(
    panels: Sequence[Panel], truths: Sequence[FloatArray], *, columns: int
) -> Figure:
    """Each panel with its true curve. Panels with the same `ylabel` share a scale."""
    figure, axes = style.panels(len(panels), columns=columns, size=(2.7, 2.6))
    plot_bands(panels, xlabel="time", ratio=False, axes=axes)
    legend = axes[0].get_legend()
    assert legend is not None
    entries = {
        text.get_text(): handle
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
        if handle is not None
    }
    legend.remove()
    limits: dict[str, list[float]] = {}
    for ax, panel, truth in zip(axes, panels, truths, strict=True):
        time = next(iter(panel.bands.values())).time
        (entries["truth"],) = ax.plot(time, truth, color=style.RED, linestyle="--", linewidth=1.3)
        limits.setdefault(panel.ylabel, []).extend(ax.get_ylim())
    for ax, panel in zip(axes, panels, strict=True):
        ax.set_ylim(min(limits[panel.ylabel]), max(limits[panel.ylabel]))
    style.add_legend(figure, None, entries)
    style.add_caption(figure, style.SYNTHETIC)
    return figure
