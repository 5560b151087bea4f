"""Subjects' values over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from vcasync.plotting.style import (
    BLACK,
    COLOURS,
    GREY,
    AxesLike,
    add_caption,
    add_legend,
    panels,
    plain,
)
from vcasync.plotting.visits import MARKERS, Track, time_limits
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DOTS = 3_000
_MOST_LABELS = 12


def _draw_cohort(ax: Axes, track: Track, values: FloatArray) -> dict[str, Artist]:
    """Other subjects' values as faint dots, and the mean in slices of time with equal counts."""
    shown = np.linspace(0, len(values) - 1, min(len(values), _MOST_DOTS)).astype(np.intp)
    dots = ax.scatter(track.time[shown], values[shown], s=5, color=GREY, alpha=0.3, linewidths=0)
    entries: dict[str, Artist] = {"cohort" if len(shown) == len(values) else "cohort sample": dots}
    if track.levels is not None:
        ax.set_yticks(range(len(track.levels)), [plain(level, 20) for level in track.levels])
    elif (n_slices := min(len(values) // 80, 12)) > 1:
        edges = np.quantile(track.time, np.arange(1, n_slices) / n_slices)
        part = np.searchsorted(edges, track.time)
        counts = np.bincount(part)
        time, mean = (
            np.bincount(part, x)[counts > 0] / counts[counts > 0] for x in (track.time, values)
        )
        (entries["cohort mean"],) = ax.plot(time, mean, color=BLACK, linewidth=2, zorder=3)
    return entries


def draw_trajectories(
    tracks: list[Track], subjects: Mapping[str, int], time_label: str, caption: str, axes: AxesLike
) -> Figure:
    """A panel for each track, with the same `subjects` in the same colours in all."""
    figure, made = panels(len(tracks), axes, size=(4.0, 3.3))
    named: dict[str, Artist] = {}
    cohort: dict[str, Artist] = {}
    colours = [colour for colour in COLOURS if colour != BLACK]
    for ax, track in zip(made, tracks, strict=True):
        values = np.asarray(track.values)
        cohort |= _draw_cohort(ax, track, values)
        for i, (label, subject) in enumerate(subjects.items()):
            rows = track.rows_of(subject)
            (named[f"subject {label}"],) = ax.plot(
                track.time[rows],
                values[rows],
                color=colours[i % len(colours)],
                marker=MARKERS[i % len(MARKERS)],
                markersize=3.5,
                linewidth=1,
            )
        ax.set(xlim=time_limits(tracks), xlabel=plain(time_label, 45), ylabel=plain(track.name, 35))
    if "cohort sample" in cohort:
        cohort.pop("cohort", None)
    entries = {**(named if len(named) <= _MOST_LABELS else {}), **cohort}
    add_legend(figure, None if axes is None else made[-1], entries)
    if axes is None:
        add_caption(figure, caption)
    return figure
