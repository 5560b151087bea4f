"""Figures that check a fit: its choice of bandwidth, and its residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from vcasync.core.record import BandwidthSearch
from vcasync.plotting import style
from vcasync.plotting.curve import runs, waves
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 5_000  # past this, residuals are drawn as a density


def _draw_losses(ax: Axes, search: BandwidthSearch) -> dict[str, Artist]:
    order = np.argsort(search.candidates)
    width = search.candidates[order]
    loss = search.loss[order]
    usable = np.isfinite(loss)
    entries: dict[str, Artist] = {}
    (entries["candidate"],) = ax.plot(width, loss, "o-", color=style.BLUE, markersize=4)
    if not usable.all():
        (entries["could not be scored"],) = ax.plot(
            width[~usable],
            np.full((~usable).sum(), 0.96),
            "x",
            color=style.GREY,
            transform=ax.get_xaxis_transform(),
        )
    best = search.best
    used = search.used
    if np.isfinite(best):
        nearest = np.argmin(np.abs(width - best))
        (entries["lowest loss"],) = ax.plot(
            best, loss[nearest], "o", color=style.RED, fillstyle="none", markersize=11
        )
        label = "used" if used == best else f"used: {used / best:.2g} × the best"
        entries[label] = ax.axvline(used, color=style.RED, linestyle="--", linewidth=1.2)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    return entries


def plot_bandwidth(
    searches: Sequence[BandwidthSearch],
    over_time: Mapping[str, tuple[FloatArray, FloatArray]],
    *,
    unit: str,
    xlabel: str,
    loss: str,
    axes: style.AxesLike,
) -> Figure:
    """Draw the cross-validation loss against the bandwidth, with a panel for each step of a fit.

    `over_time` holds the (times, bandwidths) of each bandwidth that was chosen time by time, and
    these share a last panel whose time axis is called `xlabel`. `unit` is the unit of the
    bandwidths, and `loss` the name of the loss.
    """
    figure, made = style.panels(len(searches) + bool(over_time), axes)
    width_label = style.plain(f"bandwidth ({unit})", 34)
    entries: dict[str, Artist] = {}
    for ax, search in zip(made, searches, strict=False):
        entries |= _draw_losses(ax, search)
        if np.isfinite(search.used):
            title = f"{search.label} = {search.used:.3g}"
        else:
            title = f"{search.label}, averaged over time"
        ax.set_title(style.plain(title, 36), fontsize="medium")
        ax.set(xlabel=width_label, ylabel=f"held-out {loss}")
    if over_time:
        ax = made[-1]
        for i, (name, (time, width)) in enumerate(over_time.items()):
            colour = (style.GREEN, style.PURPLE, style.ORANGE)[i % 3]
            (entries[name],) = ax.plot(time, width, "os^"[i % 3], color=colour, markersize=2.5)
        ax.set_title("chosen at each time", fontsize="medium")
        ax.set(xlabel=style.plain(xlabel, 44), ylabel=width_label)
    style.add_legend(figure, None if axes is None else made[0], entries)
    return figure


def _binned_means(time: FloatArray, residual: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean time and residual in bins of equal width; NaN where a bin is too thin."""
    n_bins = int(np.clip(len(time) // 50, 1, 30))
    bins = np.digitize(time, np.linspace(time.min(), time.max(), n_bins + 1)[1:-1])
    count = np.bincount(bins, minlength=n_bins)
    divisor = np.where(count >= min(10, len(time)), count, np.nan)
    return np.bincount(bins, time, n_bins) / divisor, np.bincount(bins, residual, n_bins) / divisor


def plot_residuals(
    time: FloatArray, residual: FloatArray, *, xlabel: str, response: str, axes: style.AxesLike
) -> Figure:
    """Draw residuals against time, with their local mean.

    They are shown as box plots if the visits come in waves, as a density if they are very many, and
    otherwise as dots. `time` and `residual` have a value for each visit, and at least one residual
    must be finite.
    """
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.lines import Line2D

    figure, (ax,) = style.panels(1, axes, size=(6.4, 3.7))
    known = np.isfinite(residual)
    time = time[known]
    residual = residual[known]
    entries: dict[str, Artist] = {}
    centre, mean = _binned_means(time, residual)
    in_waves = waves(time)
    if in_waves is not None:
        centre, width = in_waves
        groups = [residual[time == wave] for wave in centre]
        mean = np.array([group.mean() for group in groups])
        blue = {"color": style.BLUE}
        boxes = ax.boxplot(
            groups,
            positions=centre,
            widths=width,
            manage_ticks=False,
            flierprops={"marker": ".", "markersize": 3, "markeredgecolor": style.SKY},
            medianprops=blue,
            boxprops=blue,
            whiskerprops=blue,
            showcaps=False,
        )
        entries["quartiles"] = boxes["boxes"][0]
        ax.locator_params(axis="x", integer=bool(np.all(centre % 1 == 0)))
    elif len(time) <= _MOST_POINTS:
        opacity = float(np.clip(15 / np.sqrt(len(time)), 0.2, 0.8))
        entries["visit"] = ax.scatter(time, residual, 9, style.BLUE, alpha=opacity, linewidths=0)
    else:
        shades = LinearSegmentedColormap.from_list("visits", ["#E3F0F8", style.SKY, style.BLUE])
        cells = ax.hexbin(
            time, residual, gridsize=(60, 24), bins="log", mincnt=1, cmap=shades, linewidths=0.2
        )
        style.plain_log_ticks(figure.colorbar(cells, ax=ax, label="visits").ax.yaxis)
    ax.axhline(0, color=style.BLACK, linewidth=0.8)
    for run in runs(np.zeros(len(mean), dtype=np.intp), mean):
        ax.plot(centre[run], mean[run], "o-", color=style.RED, markersize=3)
    entries["local mean"] = Line2D([], [], color=style.RED, marker="o", markersize=3)
    ax.set(xlabel=style.plain(xlabel, 70), ylabel=style.plain(f"residual of {response}", 40))
    if not known.all():
        note = f"{(~known).sum():,} of {len(known):,} visits have no fitted value and are not shown"
        ax.set_title(note, fontsize="small", loc="right")
    style.add_legend(figure, None if axes is None else ax, entries)
    return figure
