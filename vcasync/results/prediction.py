"""The mean response at new rows, with its standard error."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from vcasync.errors import warn
from vcasync.inference.combination import Combination, combine
from vcasync.inference.distributions import check_alpha, t_quantile
from vcasync.inference.interpolation import Position, locate
from vcasync.results import grid
from vcasync.results.coefficients import joint_arrays
from vcasync.support.arrays import FloatArray, batches

if TYPE_CHECKING:
    from vcasync.estimators.families import Family
    from vcasync.formula import NewRows


class Prediction:
    """Predicted means with their errors, as `VaryingCoefficientResults.get_prediction` gives."""

    def __init__(self, linear: Combination, family: Family, index: pd.Index) -> None:
        self._linear = linear
        self._family = family
        self._index = index

    @property
    def predicted_mean(self) -> pd.Series[float]:
        """The mean response for each row."""
        return pd.Series(mean_response(self._family, self._linear.estimate), self._index.copy())

    @property
    def se_mean(self) -> pd.Series[float]:
        """The standard error of `predicted_mean`, by the delta method."""
        with np.errstate(all="ignore"):
            se = np.abs(self._family.slope(self._linear.estimate)) * self._linear.se
        return pd.Series(se, self._index.copy())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means with their pointwise confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`. The limits are found on the
            scale of the link and transformed, so those of a probability stay between 0 and 1.
        """
        linear = self._linear
        width = linear.se * t_quantile(check_alpha(alpha) / 2, linear.df)
        ends = [mean_response(self._family, linear.estimate + sign * width) for sign in (-1, 1)]
        columns = {
            "mean": self.predicted_mean.to_numpy(),
            "mean_se": self.se_mean.to_numpy(),
            "mean_ci_lower": np.minimum(*ends),
            "mean_ci_upper": np.maximum(*ends),
        }
        return pd.DataFrame(columns, index=self._index.copy())

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._index):,} rows; see summary_frame()>"


def mean_response(family: Family, linear: FloatArray) -> FloatArray:
    """The inverse link, in a new array that keeps NaN as NaN."""
    with np.errstate(all="ignore"):
        return np.where(np.isnan(linear), np.nan, family.mean(linear))


class Predictor:
    """The coefficients of a fit, read at the times of some rows."""

    def __init__(self, dataset: xr.Dataset, column_names: list[str], rows: NewRows) -> None:
        order = [column_names.index(name) for name in dataset["coefficient"].values.tolist()]
        self._dataset = dataset
        self._rows = rows
        self._columns = rows.columns[order].T  # (row, coefficient)
        self._estimate, self._covariance, self._products = joint_arrays(dataset)
        self._position = _position(dataset, rows.time)

    def linear(self) -> FloatArray:
        """The linear predictor, offset included: (row,)."""
        linear: FloatArray = (self._columns * self._position.read(self._estimate)).sum(axis=1)
        return linear if self._rows.offset is None else linear + self._rows.offset

    def with_errors(self) -> Combination:
        """The linear predictor, with its standard error and degrees of freedom."""
        n, k = self._columns.shape
        linear, se, df = self.linear(), np.empty(n), np.empty(n)
        for rows in batches(np.full(n, k * k), 1e6):
            arrays = (self._estimate, self._covariance, self._products)
            part = combine(self._columns[rows], *(self._position.read(a, rows) for a in arrays))
            se[rows], df[rows] = part.se, part.df
        return Combination(linear, np.where(np.isnan(linear), np.nan, se), df)

    def warn_of_missing_times(self) -> None:
        """One warning for all the rows at whose times the fit has no curves."""
        position, times = self._position, self._rows.time
        unfit = np.isnan(position.read(self._estimate.sum(axis=1))) & ~np.isnan(position.fraction)
        causes = {
            "outside the grid": position.outside,
            "in a gap of the grid": position.in_gap,
            "where the fit is not identified": unfit,
        }
        found = [
            f"{rows.sum():,} {cause} (time {grid.some(self._dataset, times[rows])})"
            for cause, rows in causes.items()
            if rows.any()
        ]
        if found and self._dataset.sizes["term"]:
            warn(
                f"Of {len(times):,} rows, some get NaN: {'; '.join(found)}. The grid runs from "
                f"{grid.extent(self._dataset, times[position.outside])}. To predict at other "
                "times, fit again with grid=[...] or a wider bandwidth."
            )


def _position(dataset: xr.Dataset, times: FloatArray) -> Position:
    if dataset.sizes["term"]:
        return grid.place(dataset, times)
    return locate(np.zeros(1), np.zeros(1, dtype=np.intp), np.zeros(len(times)))
