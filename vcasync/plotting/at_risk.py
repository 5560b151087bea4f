"""The numbers at risk under a figure of survival curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from vcasync.plotting import style
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BELOW_AXIS = 40  # points, which clear the ticks and the axis's label
_LINE = 12  # points
_BESIDE_AXIS = 16


def add_numbers_at_risk(ax: Axes, times: FloatArray, counts: Mapping[str, FloatArray]) -> None:
    """Write a row of numbers under the ticks of `ax`, for each label in `counts`.

    Each row of `counts` is known at `times`, which are round numbers. Equal rows are shown once.
    """
    from matplotlib.ticker import MaxNLocator

    ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(times[0], times[-1]))
    rounding = 1e-9 * np.ptp(times)
    ticks = ticks[(times[0] - rounding <= ticks) & (ticks <= times[-1] + rounding)]
    ax.set_xticks(ticks)

    def write(text: str, line: int, time: float | None = None) -> None:
        """Write on a line of the table: under a `time`, or else to the left of the axes."""
        ax.annotate(
            text,
            (0 if time is None else time, 0),
            xycoords=("axes fraction" if time is None else "data", "axes fraction"),
            xytext=(-_BESIDE_AXIS if time is None else 0, -_BELOW_AXIS - _LINE * line),
            textcoords="offset points",
            ha="right" if time is None else "center",
            va="top",
            fontsize="small",
            annotation_clip=False,
        )

    rows = list(counts.values())
    first_line = 0
    if all(np.array_equal(row, rows[0]) for row in rows):
        counts = {"At risk": rows[0]}
    else:
        write("At risk", 0)
        first_line = 1
    for line, (label, row) in enumerate(counts.items(), start=first_line):
        write(style.plain(label, 200), line)
        for time, count in zip(ticks, np.interp(ticks, times, row), strict=True):
            write(f"{count:,.0f}", line, float(time))
