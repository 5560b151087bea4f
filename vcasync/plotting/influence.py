"""How far each subject moves each estimate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from vcasync.plotting import style
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELLED = 3  # subjects in a panel
_MANY = 2_000  # points, beyond which a vector file holds them as an image


def plot_influence(
    moves: FloatArray,
    terms: Sequence[str],
    ids: Sequence[object] | None,
    *,
    synthetic: bool,
    axes: style.AxesLike,
) -> Figure:
    """A panel for each term of the (subject, term) `moves`. The `ids` name the largest."""
    figure, made = style.panels(len(terms), axes)
    for ax, term, values in zip(made, terms, moves.T, strict=False):
        # By rank, so that a point's place says nothing of who it is.
        order = np.argsort(values, kind="stable")
        rank, values = np.arange(1, len(values) + 1), values[order]
        large = np.abs(values) > 1
        for limit in (-1, 1):
            ax.axhline(limit, color=style.GREY, linestyle="--", linewidth=1)
        ax.axhline(0, color=style.GREY, linewidth=0.6)
        many = len(values) > _MANY
        ax.plot(rank[~large], values[~large], ".", color=style.BLUE, markersize=4, rasterized=many)
        ax.plot(rank[large], values[large], "o", color=style.RED, markersize=5)
        ax.margins(y=0.08)
        labelled: list[float] = []
        for k in np.argsort(-np.abs(values))[:_LABELLED] if ids is not None else ():
            is_clear = all(abs(values[k] - y) > 0.06 * np.ptp(ax.get_ylim()) for y in labelled)
            if ids is not None and is_clear and (large[k] or not labelled):
                labelled.append(values[k])
                ax.annotate(
                    style.plain(ids[order[k]], 24),
                    (rank[k], values[k]),
                    xytext=(-6 if values[k] > 0 else 6, 0),
                    textcoords="offset points",
                    ha="right" if values[k] > 0 else "left",
                    va="center",
                    fontsize="small",
                )
        ax.set_title(style.plain(term, 36), fontsize="medium")
        ax.set(xlabel="subjects, by rank", ylabel="influence (standard errors)")
    if synthetic and axes is None:
        style.add_caption(figure, style.SYNTHETIC)
    return figure
