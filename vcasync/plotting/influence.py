"""How far each subject moves each estimate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from vcasync.plotting import style
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELLED = 3  # subjects in a panel
_MANY = 2_000  # points, beyond which a vector file holds them as an image


def _name_largest(ax: Axes, influence: FloatArray, ids: Sequence[object]) -> None:
    """Write the ids of the most influential subjects beside their points.

    `influence` is sorted, and `ids` is in the same order. The largest is always named. The next
    are named if they pass one standard error, and if their names would not overlap.
    """
    least_gap = 0.06 * np.ptp(ax.get_ylim())
    named: list[float] = []
    for k in np.argsort(-np.abs(influence))[:_LABELLED]:
        value = influence[k]
        is_clear = all(abs(value - other) > least_gap for other in named)
        if is_clear and (abs(value) > 1 or not named):
            named.append(value)
            ax.annotate(
                style.plain(ids[k], 24),
                (k + 1, value),
                xytext=(-6 if value > 0 else 6, 0),
                textcoords="offset points",
                ha="right" if value > 0 else "left",
                va="center",
                fontsize="small",
            )


def plot_influence(
    moves: FloatArray,
    terms: Sequence[str],
    ids: Sequence[object] | None,
    *,
    synthetic: bool,
    axes: style.AxesLike,
    unit: str = "subject",
) -> Figure:
    """Draw each subject's influence on each term (its DFBETAS), a panel for each term.

    `moves` is (subject, term), in standard errors. With `ids`, the most influential subjects are
    named. `synthetic` adds a caption that says so to a figure that is not the caller's. `unit` is
    what the axis calls a point.
    """
    figure, made = style.panels(len(terms), axes)
    for ax, term, unsorted in zip(made, terms, moves.T, strict=False):
        # By rank, so that a point's place says nothing of who it is.
        order = np.argsort(unsorted, kind="stable")
        values = unsorted[order]
        rank = np.arange(1, len(values) + 1)
        large = np.abs(values) > 1
        for limit in (-1, 1):
            ax.axhline(limit, color=style.GREY, linestyle="--", linewidth=1)
        ax.axhline(0, color=style.GREY, linewidth=0.6)
        many = len(values) > _MANY
        ax.plot(rank[~large], values[~large], ".", color=style.BLUE, markersize=4, rasterized=many)
        ax.plot(rank[large], values[large], "o", color=style.RED, markersize=5)
        ax.margins(y=0.08)
        if ids is not None:
            _name_largest(ax, values, [ids[subject] for subject in order])
        ax.set_title(style.plain(term, 36), fontsize="medium")
        ax.set(xlabel=f"{unit}s, by rank", ylabel="influence (standard errors)")
    if synthetic and axes is None:
        style.add_caption(figure, style.SYNTHETIC)
    return figure
