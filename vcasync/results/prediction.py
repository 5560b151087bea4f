"""The mean response at new rows, with its standard error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from vcasync.calibration.model import CalibrationModel
from vcasync.calibration.new_subjects import calibrated_columns
from vcasync.core.families import Family, family_from_record
from vcasync.core.record import FitRecord
from vcasync.data.clusters import Clusters
from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.frames import as_pandas
from vcasync.data.tables import TimeScale
from vcasync.data.times import with_origin_subtracted
from vcasync.errors import DataError, FormulaError, VcasyncError, one_of, warn
from vcasync.estimates.derived import (
    mean_limits,
    mean_response,
    mean_slope,
    warn_of_impossible_means,
)
from vcasync.estimates.diagnostics import calibration_checks, of_one_imputation
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.times import span_in_words, times_in_words
from vcasync.estimators.fit import Options
from vcasync.formula import Courses, ModelFrame, NewDesign, NewRows, encode_rows, new_design
from vcasync.formula.trials import new_trials
from vcasync.inference.combination import Combination, combine
from vcasync.results.martingale import EventCounts, without_visits
from vcasync.results.storage.metadata import stored_calibration
from vcasync.support.arrays import FloatArray, IntArray, batches
from vcasync.support.distributions import check_alpha, t_quantile
from vcasync.support.limits import within_memory
from vcasync.support.threads import taking_threads
from vcasync.support.warning_filters import thread_safe
from vcasync.support.wording import quoted

NewData: TypeAlias = pd.DataFrame | LongitudinalData | None

_COVARIANCES_AT_ONCE = 2e5  # entries of the rows' covariance matrices


@thread_safe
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
            se = np.abs(mean_slope(self._family, self._linear.estimate)) * self._linear.se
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
        _, lower, upper = mean_limits(self._family, linear.estimate + np.outer([0, -1, 1], width))
        columns = {
            "mean": self.predicted_mean.to_numpy(),
            "mean_se": self.se_mean.to_numpy(),
            "mean_ci_lower": lower,
            "mean_ci_upper": upper,
        }
        return pd.DataFrame(columns, index=self._index.copy())

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._index):,} rows; see summary_frame()>"


def in_fitted_order(fit: Fitted, columns: FloatArray) -> FloatArray:
    """Turn the design's (column, row) into (row, coefficient): curves first, then constants."""
    names = fit.record.design_columns
    return columns[[names.index(name) for name in (*fit.names.curves, *fit.names.constants)]].T


class _AtRows:
    """The coefficients of a fit, read at the times of some rows."""

    def __init__(self, fit: Fitted, rows: NewRows) -> None:
        self._fit = fit
        self._rows = rows
        self._columns = in_fitted_order(fit, rows.columns)
        self._evaluation = fit.estimate.at(rows.time)

    def linear(self) -> FloatArray:
        """The linear predictor, offset included: (row,)."""
        linear: FloatArray = (self._columns * self._evaluation.coefficients()).sum(axis=1)
        return linear if self._rows.offset is None else linear + self._rows.offset

    def with_errors(self) -> Combination:
        """The linear predictor, with its standard error and degrees of freedom."""
        n_rows, n_coefficients = self._columns.shape
        evaluation = self._evaluation
        linear = self.linear()
        se = np.empty(n_rows)
        df = np.empty(n_rows)
        for rows in batches(np.full(n_rows, n_coefficients**2), _COVARIANCES_AT_ONCE):
            arrays = (
                evaluation.coefficients(rows),
                evaluation.covariance(rows),
                evaluation.leverage_products(rows),
            )
            part = combine(self._columns[rows], *arrays, evaluation.deviations(rows))
            se[rows] = part.se
            df[rows] = part.df
        return Combination(linear, np.where(np.isnan(linear), np.nan, se), df)

    def warn_of_extrapolation(self) -> None:
        """Issue one warning for all the rows whose group is not followed at their time."""
        position = self._evaluation.position
        rows = self._evaluation.is_extrapolated(self._columns) & ~np.isnan(position.fraction)
        if rows.any():
            rows &= np.isfinite(self.linear())
        if rows.any():
            where = times_in_words(self._fit.estimate, self._rows.time[rows])
            warn(
                f"Of {len(rows):,} rows, {rows.sum():,} are of a group that has left by their time "
                f"({where}), or has not yet entered. Their means are extrapolated, so do not rely "
                "on them."
            )

    def warn_of_missing_times(self) -> None:
        """Issue one warning for all the rows at whose times the fit has no curves."""
        estimate = self._fit.estimate
        position = self._evaluation.position
        times = self._rows.time
        is_missing = np.isnan(self._evaluation.coefficients().sum(axis=1))
        not_identified = is_missing & ~np.isnan(position.fraction)
        causes = {
            f"outside {estimate.domain}": position.outside,
            "in a gap of the grid": position.in_gap,
            "where the fit is not identified": not_identified,
        }
        found = [
            f"{rows.sum():,} {cause} (time {times_in_words(estimate, times[rows])})"
            for cause, rows in causes.items()
            if rows.any()
        ]
        if not found or not estimate.n_curves:
            return
        advice = []
        if position.outside.any():
            advice.append(estimate.advice)
        if (position.in_gap | not_identified).any():
            advice.append(f"{self._fit.remedy.capitalize()} may fill the rest.")
        warn(
            f"Of {len(times):,} rows, some get NaN: {'; '.join(found)}. The curves run from "
            f"{span_in_words(estimate, times[position.outside])}. {' '.join(advice)}"
        )


class Repeatable(Protocol):
    """What a fit was given, with which it can be made again."""

    @property
    def frame(self) -> ModelFrame: ...

    @property
    def options(self) -> Options: ...

    def __call__(self, held_out: pd.Index, context: Mapping[str, Any]) -> xr.Dataset:
        """The arrays of the fit without the subjects of these ids."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that were fitted. A saved result has none."""

    data: LongitudinalData
    rows: IntArray  # positions in the response's table
    response: FloatArray
    family: Family  # which, unlike a file, may have a link that the user wrote
    columns: FloatArray | None = None  # (column, row) as they were fitted, if the fit kept them
    offset: FloatArray | None = None
    refit: Repeatable | None = None
    trials: FloatArray | None = None  # what each response is out of
    clusters: Clusters | None = None
    events: EventCounts | None = None  # for the time to an event, whose rows are no visits

    def given_order(self, rows: IntArray) -> IntArray:
        """What puts some `rows` of the response's table in the order that the user gave them."""
        return np.argsort(tables_of(self.data).sync.source_row[rows])


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fit, with what it takes to evaluate its formula on rows of data."""

    fit: Fitted
    sample: Sample | None
    context: Mapping[str, Any]
    trusted: bool
    unpickled: tuple[str, ...]  # the caller's names that pickling left behind
    own_family: Family | None = None  # that of the fit, unless it was loaded
    out_of: float | None = None  # the trials that a profile sets, in place of their mean
    imputations: tuple[Predictor, ...] = ()  # of the fits that were pooled, unless it was loaded

    @property
    def family(self) -> Family:
        own = self.sample.family if self.sample else self.own_family
        family = own or family_from_record(self.fit.record.family)
        trials = self.fit.record.trials
        return family if trials is None else replace(family, trials=self.out_of or trials.number)

    def family_at(self, data: NewData) -> Family:
        """The family, with each row's own number of trials if a column holds those."""
        trials = self.fit.record.trials
        if trials is None or trials.column is None:
            return self.family
        if data is None:
            sample = self.sample
            assert sample is not None
            assert sample.trials is not None
            return replace(self.family, trials=sample.trials[sample.given_order(sample.rows)])
        return replace(self.family, trials=new_trials(data, trials.column))

    def without_sample(self) -> Predictor:
        """One for new rows alone, which keeps no subject's data alive."""
        return replace(self, sample=None, own_family=self.family, imputations=())

    def encode(
        self,
        data: pd.DataFrame | LongitudinalData,
        fitted_rows: IntArray | None = None,
        courses: Courses | None = None,
    ) -> NewRows:
        """The design's columns at the rows of `data`. The other arguments are `encode_rows`'s."""
        record = self.fit.record
        self._require_callers()
        return encode_rows(
            record.encoding,
            data,
            TimeScale(**asdict(record.time_scale)),
            context=self.context,
            trusted=self.trusted,
            fitted_rows=fitted_rows,
            courses=courses,
        )

    def design(self, data: LongitudinalData, fitted_rows: IntArray | None = None) -> NewDesign:
        """The design of `data`, on the fit's clocks, for a fit that has a `calibration_model`."""
        record = self.fit.record
        self._require_callers()
        return new_design(
            record.encoding,
            record.terms,
            data,
            TimeScale(**asdict(record.time_scale)),
            context=self.context,
            trusted=self.trusted,
            fitted_rows=fitted_rows,
        )

    def calibration_model(self) -> CalibrationModel:
        """The covariates' fitted models, or an error that says why the result has none."""
        calibration_checks(self.fit.record)  # refuses a fit that calibrated nothing
        model = None if self.fit.stored is None else stored_calibration(self.fit.stored)
        if model is None and self.fit.record.is_pooled:
            raise of_one_imputation("The model of the asynchronous covariates")
        if model is None:
            raise VcasyncError(
                "This result was fitted by an earlier version of vcasync, which did not keep the "
                "model of its asynchronous covariates. Fit the model again."
            )
        return model

    def _require_callers(self) -> None:
        """Refuse to evaluate a formula whose functions were lost in pickling."""
        needed = {name for factor in self.fit.record.factors for name in factor.callers}
        lost = [name for name in self.unpickled if name in needed]
        if lost:
            raise FormulaError(
                f"The formula uses {quoted(lost)}, which could not be pickled with this result, so "
                "it cannot compute predictions or residuals. Define functions with def at the top "
                "level of a module, or save() the result and load it with trusted=True."
            )

    def fitted_rows(self, wanted: str) -> tuple[NewRows, FloatArray]:
        """The rows that were fitted, in the caller's order, and their response."""
        if self.fit.record.event:
            raise without_visits(wanted)
        sample = self.sample
        if sample is None:
            raise without_rows(wanted, self.fit.record)
        table = tables_of(sample.data).sync
        order = sample.given_order(sample.rows)
        if sample.columns is None:
            return self.encode(sample.data, sample.rows), sample.response[order]
        rows = sample.rows[order]
        offset = None if sample.offset is None else sample.offset[order]
        fitted = NewRows(table.time[rows], sample.columns[:, order], offset, table.labels(rows))
        return fitted, sample.response[order]

    def event_counts(self, wanted: str) -> EventCounts:
        """The fitted subjects' observed and expected events. The fit must be of an event."""
        if self.sample is None or self.sample.events is None:
            raise without_rows(wanted, self.fit.record)
        return self.sample.events

    def _calibrated_rows(self, data: NewData) -> NewRows:
        """The rows of a cohort, or the fitted ones, with the calibration's predictions in them."""
        model = self.calibration_model()
        if isinstance(data, LongitudinalData):
            new = self.design(data)
        elif data is not None:
            raise DataError(
                "covariates='calibrated' needs each subject's readings, and one frame gives only "
                "a value for each row. Pass a LongitudinalData, or leave out `covariates` to take "
                "the frame's values as exact."
            )
        elif self.sample is None:
            raise without_rows("The mean at the fitted rows", self.fit.record)
        else:
            new = self.design(self.sample.data, self.sample.rows)
        with taking_threads(), within_memory("The prediction"):
            return new.new_rows(calibrated_columns(model, new.design, new.counted))

    def _rows(self, data: NewData, covariates: str) -> NewRows:
        is_calibrated = (
            one_of("covariates", covariates, ("interpolated", "calibrated")) == "calibrated"
        )
        if self.fit.record.event and (is_calibrated or isinstance(data, LongitudinalData)):
            raise without_visits("The mean at a cohort's visits")
        if is_calibrated:
            return self._calibrated_rows(data)
        if data is None:
            return self.fitted_rows("The mean at the fitted rows")[0]
        if not isinstance(data, LongitudinalData):
            record = self.fit.record
            data = with_origin_subtracted(
                as_pandas(data, "data"),
                TimeScale(**asdict(record.time_scale)),
                record.time_column,
                lambda times: self.fit.estimate.at(times).position.outside,
            )
        return self.encode(data)

    def _at(self, rows: NewRows, *, quiet: bool = False) -> _AtRows:
        coefficients = _AtRows(self.fit, rows)
        if not quiet:
            coefficients.warn_of_missing_times()
            coefficients.warn_of_extrapolation()
            if self.family.is_restricted:
                warn_of_impossible_means(self.family, coefficients.linear(), "rows")
        return coefficients

    def linear(self, rows: NewRows) -> FloatArray:
        """The linear predictor; NaN, without a warning, where the fit has no curves."""
        return _AtRows(self.fit, rows).linear()

    def with_errors(self, rows: NewRows, *, quiet: bool = False) -> Combination:
        """The linear predictor with its errors, and a warning where the fit cannot give it."""
        return self._at(rows, quiet=quiet).with_errors()

    def predict(self, data: NewData, covariates: str = "interpolated") -> pd.Series[float]:
        """The mean response at the rows of `data`, or at the fitted rows."""
        if data is None and self.fit.record.event:
            return self.event_counts("The expected number of events").expected.copy()
        rows = self._rows(data, covariates)
        means = mean_response(self.family_at(data), self._at(rows).linear())
        return pd.Series(means, rows.index.copy())

    def get_prediction(self, data: NewData, covariates: str = "interpolated") -> Prediction:
        """The mean response with its errors."""
        rows = self._rows(data, covariates)
        return Prediction(self._at(rows).with_errors(), self.family_at(data), rows.index)

    def residuals(self, wanted: str, *, quiet: bool = False) -> tuple[NewRows, FloatArray]:
        """The fitted rows, and their response minus its mean."""
        rows, response = self.fitted_rows(wanted)
        linear = self._at(rows, quiet=quiet).linear()
        return rows, response - mean_response(self.family_at(None), linear)


def without_rows(wanted: str, record: FitRecord) -> VcasyncError:
    """The error for what a loaded or a pooled result cannot give."""
    if record.is_pooled:
        return of_one_imputation(wanted)
    return VcasyncError(
        f"{wanted} is not available: this result was loaded from a file, which holds no "
        "subject's rows. Fit the model again, or pass the rows to predict(data)."
    )
