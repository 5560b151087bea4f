"""The diagnostics of a calibrated fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from vcasync.errors import VcasyncError
from vcasync.plotting.calibration import plot_calibration

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from vcasync.plotting.style import AxesLike
    from vcasync.results.results import VaryingCoefficientResults


def _calibrated(results: VaryingCoefficientResults) -> xr.Dataset:
    if "calibration_column" not in results._dataset.dims:
        raise VcasyncError(
            f"This {results.method} fit calibrates nothing. Fit with method='calibrated'."
        )
    return results._dataset


def table(results: VaryingCoefficientResults) -> pd.DataFrame:
    """Every figure that the fit keeps for each calibrated column."""
    dataset = _calibrated(results)
    figures = {
        str(name).removeprefix("calibration_"): variable.values.copy()
        for name, variable in dataset.data_vars.items()
        if variable.dims == ("calibration_column",)
    }
    index = pd.Index(dataset["calibration_column"].values.tolist(), name="column")
    return pd.DataFrame(figures, index).astype({"poor_fit": bool})


def plot(results: VaryingCoefficientResults, axes: AxesLike) -> Figure:
    """The variograms."""
    unit = results._metadata["time_scale"]["unit"] or results._xlabel
    return plot_calibration(_calibrated(results), unit=unit, axes=axes)
