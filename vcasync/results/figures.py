"""What a result hands to the diagnostic plots."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from vcasync.errors import VcasyncError
from vcasync.plotting import diagnostics
from vcasync.results import rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vcasync.plotting.style import AxesLike
    from vcasync.results.results import VaryingCoefficientResults
    from vcasync.support.arrays import FloatArray


def _widths_over_time(bandwidth: Mapping[str, Any]) -> dict[str, tuple[FloatArray, FloatArray]]:
    """The widths that vary, as (times, widths). Equal ones share a label."""
    names: dict[tuple[float, ...], list[str]] = {}
    for key in ("h", "h1", "h2"):
        value = bandwidth.get(key)
        for table, width in value.items() if isinstance(value, Mapping) else [(None, value)]:
            if isinstance(width, list | tuple):
                names.setdefault(tuple(width), []).append(f"{key} ({table})" if table else key)
    return {
        " = ".join(labels): (np.array(bandwidth["times"]), np.array(width, dtype=float))
        for width, labels in names.items()
    }


def plot_bandwidth(results: VaryingCoefficientResults, axes: AxesLike) -> Figure:
    """The cross-validation of a fit."""
    fit = results._metadata
    if "cv_loss" not in results._dataset:
        if results._names.curves:
            cause = "its bandwidth was given. Fit with bandwidth='cv' to choose one from the data"
        else:
            cause = "cross-validation needs a curve, and every coefficient is constant"
        raise VcasyncError(f"Nothing was cross-validated in this fit: {cause}.")
    return diagnostics.plot_bandwidth(
        results._dataset,
        _widths_over_time(fit["bandwidth"]),
        unit=fit["time_scale"]["unit"] or results._xlabel,
        xlabel=results._xlabel,
        loss="squared error" if fit["family"]["name"] == "gaussian" else "deviance",
        axes=axes,
    )


def plot_residuals(results: VaryingCoefficientResults, axes: AxesLike) -> Figure:
    """The residuals of a fit. The figure itself counts the rows that have none."""
    time, residual = rows.residuals_over_time(results)
    if not np.isfinite(residual).any():
        raise VcasyncError(
            "There are no residuals to plot, since no visit falls where the curves were "
            "estimated. Fit again with a grid that spans the visits."
        )
    return diagnostics.plot_residuals(
        time, residual, xlabel=results._xlabel, response=results._metadata["response"], axes=axes
    )
