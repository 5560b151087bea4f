"""The variogram that a calibration fitted, beside the empirical one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from vcasync.core.record import CalibrationCheck
from vcasync.plotting import style

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _draw(ax: Axes, check: CalibrationCheck) -> dict[str, Artist]:
    lag = check.variogram.lag
    empirical = check.variogram.empirical
    se = check.variogram.se
    ax.vlines(lag, empirical - 2 * se, empirical + 2 * se, color=style.BLUE, linewidth=1)
    entries: dict[str, Artist] = {}
    (entries["empirical ± 2 SE"],) = ax.plot(lag, empirical, "o", color=style.BLUE, markersize=4)
    (entries["fitted"],) = ax.plot(
        lag, check.variogram.fitted, "x-", color=style.RED, markersize=4, linewidth=1.2
    )
    entries["measurement error variance"] = ax.axhline(
        check.figures.measurement_error_sd**2,
        color=style.GREY,
        linestyle="--",
        linewidth=1,
    )
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
    return entries


def plot_calibration(
    checks: Sequence[CalibrationCheck],
    label: Callable[[str], str],
    *,
    unit: str,
    axes: style.AxesLike,
) -> Figure:
    """Draw the empirical and the fitted variogram of each calibrated column, a panel each.

    `label` gives the user's words for a column's name, and `unit` is the unit of the lags.
    """
    figure, made = style.panels(len(checks), axes)
    entries: dict[str, Artist] = {}
    for ax, check in zip(made, checks, strict=False):
        entries = _draw(ax, check)
        verdict = f"held-out R² = {check.figures.held_out_r2:.2f}"
        if check.figures.poor_fit:
            verdict += ", poor fit"
        ax.set_title(f"{style.plain(label(check.column), 36)}\n{verdict}", fontsize="medium")
        ax.set(xlabel=style.plain(f"lag ({unit})", 34), ylabel="semivariance of residuals")
    style.add_legend(figure, None if axes is None else made[0], entries)
    return figure
