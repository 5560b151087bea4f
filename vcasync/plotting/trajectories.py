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


def _draw_cohort(ax: Axes, track: Track, values: FloatArray) -> tuple[Artist, Artist | None]:
    """Draw the cohort's `values` as faint dots, and their mean over time as a line.

    The mean is taken in slices of time that hold equally many visits. Returns the dots and the
    line, which is None for a factor or for few visits.
    """
    shown = np.linspace(0, len(values) - 1, min(len(values), _MOST_DOTS)).astype(np.intp)
    dots = ax.scatter(track.time[shown], values[shown], s=5, color=GREY, alpha=0.3, linewidths=0)
    if track.levels is not None:
        ax.set_yticks(range(len(track.levels)), [plain(level, 20) for level in track.levels])
        return dots, None
    n_slices = min(len(values) // 80, 12)
    if n_slices < 2:
        return dots, None
    edges = np.quantile(track.time, np.arange(1, n_slices) / n_slices)
    in_slice = np.searchsorted(edges, track.time)
    counts = np.bincount(in_slice)
    filled = counts > 0
    mean_time = np.bincount(in_slice, track.time)[filled] / counts[filled]
    mean_value = np.bincount(in_slice, values)[filled] / counts[filled]
    (line,) = ax.plot(mean_time, mean_value, color=BLACK, linewidth=2, zorder=3)
    return dots, line


def draw_trajectories(
    tracks: list[Track], subjects: Mapping[str, int], time_label: str, caption: str, axes: AxesLike
) -> Figure:
    """Draw a few subjects' values in front of the whole cohort's, with a panel for each track.

    `subjects` maps the label of each subject to show to its number in the tracks. A subject has the
    same colour in every panel.
    """
    figure, made = panels(len(tracks), axes, size=(4.0, 3.3))
    named: dict[str, Artist] = {}
    cohort: dict[str, Artist] = {}
    is_sample = any(len(track.time) > _MOST_DOTS for track in tracks)
    colours = [colour for colour in COLOURS if colour != BLACK]
    for ax, track in zip(made, tracks, strict=True):
        values = np.asarray(track.values)
        dots, mean_line = _draw_cohort(ax, track, values)
        cohort["cohort sample" if is_sample else "cohort"] = dots
        if mean_line is not None:
            cohort["cohort mean"] = mean_line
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
    entries = named | cohort if len(named) <= _MOST_LABELS else cohort
    add_legend(figure, None if axes is None else made[-1], entries)
    if axes is None:
        add_caption(figure, caption)
    return figure
