"""The variogram that a calibration fitted, beside the empirical one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from vcasync.plotting import style

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _draw_variograms(ax: Axes, column: xr.Dataset) -> dict[str, Artist]:
    """Draw one column's variograms, and return the entries of their legend."""
    filled = np.isfinite(column["calibration_variogram_lag"].values)
    lag, empirical, fitted, se = (
        column[f"calibration_variogram_{name}"].values[filled]
        for name in ("lag", "empirical", "fitted", "se")
    )
    ax.vlines(lag, empirical - 2 * se, empirical + 2 * se, color=style.BLUE, linewidth=1)
    entries: dict[str, Artist] = {}
    (entries["empirical ± 2 SE"],) = ax.plot(lag, empirical, "o", color=style.BLUE, markersize=4)
    (entries["fitted"],) = ax.plot(lag, fitted, "x-", color=style.RED, markersize=4, linewidth=1.2)
    entries["measurement error variance"] = ax.axhline(
        float(column["calibration_measurement_error_sd"]) ** 2,
        color=style.GREY,
        linestyle="--",
        linewidth=1,
    )
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
    return entries


def plot_calibration(
    dataset: xr.Dataset, label: Callable[[str], str], *, unit: str, axes: style.AxesLike
) -> Figure:
    """Draw the empirical and the fitted variogram of each calibrated column, a panel each.

    `label` gives the user's words for a column's name, and `unit` is the unit of the lags.
    """
    names = dataset["calibration_column"].values.tolist()
    figure, made = style.panels(len(names), axes)
    entries: dict[str, Artist] = {}
    for i, (ax, name) in enumerate(zip(made, names, strict=False)):
        column = dataset.isel(calibration_column=i)
        entries = _draw_variograms(ax, column)
        verdict = f"held-out R² = {float(column['calibration_held_out_r2']):.2f}"
        if column["calibration_poor_fit"]:
            verdict += ", poor fit"
        ax.set_title(f"{style.plain(label(name), 36)}\n{verdict}", fontsize="medium")
        ax.set(xlabel=style.plain(f"lag ({unit})", 34), ylabel="semivariance of residuals")
    style.add_legend(figure, None if axes is None else made[0], entries)
    return figure
