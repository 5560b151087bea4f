"""When each subject was seen, on each clock."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from vcasync.plotting.curve import waves
from vcasync.plotting.style import COLOURS, GREY, AxesLike, add_caption, add_legend, panels, plain
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import counted

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CLOCKS = len(COLOURS)
MARKERS = "o^sDvPX"
_MOST_DOTS = 8_000


@dataclass(frozen=True)
class Track:
    """The visits of one clock, sorted by subject and then time, with or without values."""

    name: str
    subject: IntArray
    time: FloatArray
    values: FloatArray | None = None
    levels: list[str] | None = None  # if given, the values are positions in it
    remark: str = ""  # for a line under the count of visits

    def rows_of(self, subject: int) -> slice:
        return slice(*np.searchsorted(self.subject, [subject, subject + 1]))


def time_limits(tracks: list[Track]) -> tuple[float, float]:
    """Limits that hold every visit, with a margin."""
    seen = [track.time for track in tracks if len(track.time)]
    low = min(time.min() for time in seen)
    high = max(time.max() for time in seen)
    margin = 0.03 * (high - low) or 0.5
    return low - margin, high + margin


def _ranks(tracks: list[Track]) -> IntArray:
    """Each subject's place, from 1, in the order of their last visit; 0 if they have none."""
    last = np.full(max(track.subject.max(initial=0) for track in tracks) + 1, -np.inf)
    for track in tracks:
        np.maximum.at(last, track.subject, track.time)
    seen = np.flatnonzero(np.isfinite(last))
    ranks = np.zeros(len(last), np.intp)
    ranks[seen[np.argsort(-last[seen], kind="stable")]] = np.arange(1, len(seen) + 1)
    return ranks


def _draw_density(
    ax: Axes, time: FloatArray, rank: IntArray, n: int, limits: tuple[float, float], colour: str
) -> None:
    """Draw visits as a density, where dots would cover each other.

    Each visit has a `time` and its subject's `rank`, from 1 to `n`. `limits` are those of the time
    axis.
    """
    from matplotlib.colors import LinearSegmentedColormap, PowerNorm, to_rgba

    rows = min(n, 100)
    columns = 120
    across = ((time - limits[0]) / (limits[1] - limits[0]) * columns).astype(np.intp)
    band = np.arange(n) * rows // n
    counts = np.bincount(band[rank - 1] * columns + across, minlength=rows * columns)
    density = counts.reshape(rows, columns) / np.bincount(band)[:, None]
    shades = LinearSegmentedColormap.from_list("", [to_rgba(colour, 0.08), to_rgba(colour, 1.0)])
    ax.imshow(
        np.ma.masked_equal(density, 0),
        cmap=shades,
        norm=PowerNorm(0.8, 0, np.quantile(density[density > 0], 0.98), clip=True),
        extent=(*limits, 0.5, n + 0.5),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )


def _draw_cohort(
    ax: Axes, track: Track, ranks: IntArray, limits: tuple[float, float], colour: str
) -> None:
    """Draw all the visits on one clock, with the subjects in the order of their `ranks`.

    Visits that come in waves are drawn as a bar for each wave, very many visits as a density, and
    others as dots.
    """
    from matplotlib import ticker

    n = int(ranks.max())
    rank = ranks[track.subject]
    seen = np.count_nonzero(np.diff(rank, prepend=0))
    counts = f"{counted(len(rank), 'visit')} by {counted(int(seen), 'subject')}"
    in_waves = waves(track.time)
    if in_waves is not None:
        wave_times, bar_width = in_waves
        attending = [len(np.unique(rank[track.time == wave])) for wave in wave_times]
        ax.bar(wave_times, attending, bar_width, color=colour)
    elif len(rank) > _MOST_DOTS:
        _draw_density(ax, track.time, rank, n, limits, colour)
        counts += "; darker is denser"
    else:
        size = np.clip(2_500 / max(len(rank), 5 * n), 1.0, 16)
        ax.scatter(track.time, rank, s=size, color=colour, alpha=0.75, linewidths=0)
    lines = [plain(track.name, 40), counts, track.remark]
    ax.set_title("\n".join(filter(None, lines)), loc="left", fontsize="small")
    ax.set_ylabel("subjects seen" if in_waves else "subjects, by time of last visit")
    ax.set_ylim(0 if in_waves else 0.5 - 0.02 * n, 1.02 * n + 0.5)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))


def _draw_close_up(ax: Axes, tracks: list[Track], examples: Mapping[str, int]) -> dict[str, Artist]:
    """Draw a row for each of the `examples`, with a lane in it for each clock.

    Returns the legend's entry for each clock.
    """
    lanes = (np.arange(len(tracks)) - (len(tracks) - 1) / 2) * min(0.26, 0.8 / len(tracks))
    entries: dict[str, Artist] = {}
    for i, track in enumerate(tracks):
        times = [track.time[track.rows_of(subject)] for subject in examples.values()]
        place = np.repeat(np.arange(len(times)), list(map(len, times))) + lanes[i]
        style = {"marker": MARKERS[i], "color": COLOURS[i], "markeredgewidth": 0}
        size = 4.5 if len(tracks) < 4 else 3.2
        (dots,) = ax.plot(np.concatenate(times), place, linestyle="none", markersize=size)
        dots.update(style)
        # A space, which does not show, keeps apart two clocks of one name.
        label = f"{track.name} " if track.name in entries else track.name
        entries[label] = dots
    for edge in np.arange(len(examples) - 1) + 0.5:
        ax.axhline(edge, color=GREY, linewidth=0.4, alpha=0.6)
    ax.set_yticks(range(len(examples)), list(examples))
    ax.tick_params(axis="y", length=0)
    ax.set(ylim=(len(examples) - 0.5, -0.5), ylabel="subject")
    ax.set_title("close-up\nsubjects with few to many visits", loc="left", fontsize="small")
    return entries


def draw_visits(
    tracks: list[Track], examples: Mapping[str, int], time_label: str, caption: str, axes: AxesLike
) -> Figure:
    """Draw a panel of all subjects' visits for each clock, and a close-up of a few subjects.

    `examples` maps the label of each subject in the close-up to its number in the tracks.
    """
    figure, made = panels(len(tracks) + 1, axes, size=(3.7, 3.4))
    ranks = _ranks(tracks)
    limits = time_limits(tracks)
    for ax, track, colour in zip(made, tracks, COLOURS, strict=False):
        _draw_cohort(ax, track, ranks, limits, colour)
    entries = _draw_close_up(made[-1], tracks, examples)
    for ax in made:
        ax.set(xlim=limits, xlabel=plain(time_label, 45))
    add_legend(figure, None if axes is None else made[-1], entries)
    if axes is None:
        add_caption(figure, caption)
    return figure
