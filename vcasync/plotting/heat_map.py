"""Many curves at once, as rows of colour."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from vcasync.plotting import style
from vcasync.support.arrays import BoolArray, FloatArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_ROW_INCHES = 0.125  # the least that a row's name can be read in
_MAX_NAMES = 120
_MAX_NAME_LENGTH = 40
_EMPTY = "#BDBDBD"


def _edges(time: FloatArray) -> FloatArray:
    """The edges of cells that are centred on the times, one more than there are times."""
    if len(time) == 1:
        return np.array([time[0] - 0.5, time[0] + 0.5])
    middles = (time[1:] + time[:-1]) / 2
    return np.concatenate([[2 * time[0] - middles[0]], middles, [2 * time[-1] - middles[-1]]])


def _short(name: str) -> str:
    """A name with its middle cut out if it is too long for the margin."""
    half = _MAX_NAME_LENGTH // 2
    return name if len(name) <= _MAX_NAME_LENGTH else f"{name[:half]}…{name[1 - half :]}"


def _named_rows(marked: BoolArray, room: int) -> list[int]:
    """The rows whose names fit without overlap, the marked ones first."""
    step = math.ceil(len(marked) / room)
    free = np.ones(len(marked), dtype=bool)
    rows = []
    for row in [*np.flatnonzero(marked).tolist(), *range(0, len(marked), step)]:
        if free[row]:
            rows.append(row)
            free[max(row - step + 1, 0) : row + step] = False
    return sorted(rows)


def plot_heat_map(
    values: FloatArray,
    time: FloatArray,
    names: Sequence[str],
    marked: BoolArray,
    *,
    title: str,
    xlabel: str,
    colour_label: str,
    mark_label: str,
    axes: style.AxesLike,
) -> Figure:
    """Draw curves as rows of colour, on a scale that is centred at zero.

    Parameters
    ----------
    values : (row, time)
        NaN is drawn in grey.
    time : (time,)
    names : (row,)
        If not all fit, those of the marked rows come first.
    marked : (row,)
        Which rows get a mark beside them. The legend explains it by `mark_label`.
    """
    from matplotlib.patches import Patch

    room = min(len(names), _MAX_NAMES)
    figure, (ax,) = style.panels(1, axes, size=(7.0, 1.5 + _ROW_INCHES * room))
    if axes is not None:
        room = max(int(ax.bbox.height / figure.dpi / _ROW_INCHES), 1)
    known = np.isfinite(values)
    reach = float(np.abs(values[known]).max(initial=0.0)) or 1.0
    mesh = ax.pcolormesh(
        _edges(time),
        np.arange(len(names) + 1) - 0.5,
        np.ma.masked_array(values, ~known),
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
        rasterized=True,
    )
    ax.set_facecolor(_EMPTY)
    ax.set_ylim(len(names) - 0.5, -0.5)
    rows = _named_rows(marked, room)
    ax.set_yticks(rows, [style.plain(_short(names[row])) for row in rows])
    ax.tick_params(axis="y", length=0, labelsize=7 if len(names) > 12 else "small")
    for row, label in zip(rows, ax.get_yticklabels(), strict=True):
        label.set_fontweight("bold" if marked[row] else "normal")
    ax.set_title(style.plain(title, 60), fontsize="medium")
    ax.set_xlabel(style.plain(xlabel, 60))
    shrink = min(3.0 / figure.get_figheight(), 1.0) if axes is None else 1.0
    figure.colorbar(mesh, ax=ax, label=colour_label, shrink=shrink, pad=0.04)

    entries: dict[str, Artist] = {}
    (entries[mark_label],) = ax.plot(
        np.full(marked.sum(), 1.018),
        np.flatnonzero(marked),
        "<",
        color=style.BLACK,
        markersize=5,
        transform=ax.get_yaxis_transform(),
        clip_on=False,
    )
    if not known.all():
        entries["no estimate"] = Patch(color=_EMPTY)
    style.add_legend(figure, None if axes is None else ax, entries)
    return figure
