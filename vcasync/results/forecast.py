"""Each subject's own response at times of the user's choice, given their records.

A forecast is the fitted mean at the subject's covariates, plus the BLUP of their residual. Its
variance adds those of the coefficients, the residual, and every covariate that was predicted.
"""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcasync.calibration.visit_series import ColumnRule, SubjectModel, predict_series
from vcasync.core.record import FitRecord
from vcasync.core.timeline import Timeline
from vcasync.data.container import LongitudinalData
from vcasync.data.tables import Tables
from vcasync.errors import VcasyncError, warn
from vcasync.formula.encoding import read_encoding
from vcasync.formula.records import VisitColumns, tables_to_read
from vcasync.results.asked import Asked, is_within, span_text, warn_of_lacking
from vcasync.results.further_visits import FurtherVisits, with_further_visits
from vcasync.results.prediction import Predictor
from vcasync.results.row_means import RowMeans, some_rows
from vcasync.results.subject_model import responses
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import t_quantile
from vcasync.support.wording import counted, number

PREDICTED = "predicted by its model"
CARRIED = "carried forward"
CONSTANT = "constant"


def _in_words(rule: ColumnRule) -> str:
    if rule.model is not None:
        return PREDICTED
    if rule.slope:
        return f"moved with time, by {number(rule.slope)} for each unit"
    return CONSTANT if rule.is_constant else CARRIED


def sources_of_values(record: FitRecord, rules: tuple[ColumnRule, ...]) -> dict[str, str]:
    """Where each covariate's value comes from, at a time when it was not recorded."""
    sources = {rule.name: _in_words(rule) for rule in rules}
    for factor in record.factors:
        for name, home in factor.columns.items():
            if "baseline" in (home, factor.table):
                sources.setdefault(name, CONSTANT)
            elif home == "own":
                sources.setdefault(name, PREDICTED)
    return sources


@dataclass(frozen=True)
class Forecaster:
    """A fit that can forecast, and the records of some subjects."""

    predictor: Predictor
    model: SubjectModel
    tables: Tables

    @classmethod
    def of(cls, predictor: Predictor, model: SubjectModel, data: LongitudinalData) -> "Forecaster":
        if model.residuals is None:
            raise VcasyncError(model.refusal)
        encoding = predictor.fit.record.encoding
        (response,) = read_encoding(json.loads(model.response)).factors
        wanted = [*response.columns, *VisitColumns.of(encoding).others]
        return cls(predictor, model, tables_to_read(encoding, data, wanted))

    def observed(self) -> FloatArray:
        """The response at each row of the response's table, or NaN."""
        return responses(self.predictor, json.loads(self.model.response), self.tables)

    def _residuals(
        self, visits: FurtherVisits, means: RowMeans, at: Timeline
    ) -> tuple[FloatArray, FloatArray]:
        """The BLUP of a new residual at each row of `at`, and the variance of its error."""
        assert self.model.residuals is not None
        observed = self.observed()
        residuals = np.append(observed, np.nan)[visits.recorded] - self.predictor.linear(means.rows)
        sync = visits.tables.sync
        is_known = np.isfinite(residuals) & is_within(sync.time, self.model.span)
        known = Timeline(sync.subject[is_known], sync.time[is_known])
        n_subjects = len(self.tables.ids)

        is_answered = np.zeros(n_subjects, bool)
        is_answered[at.subject[~np.isnan(means.rows.columns[:, visits.further]).any(axis=0)]] = True
        n_given = np.count_nonzero(~np.isnan(observed) & is_answered[self.tables.sync.subject])
        n_unused = n_given - np.count_nonzero(is_answered[known.subject])
        if n_unused:
            warn(
                f"Of the subjects' {counted(int(n_given), 'response')}, {n_unused:,} had a missing "
                f"covariate, or a time outside the fitted range of {span_text(self.model.span)}. "
                "The forecasts do not use those. Fill in the covariates where you can."
            )
        series = self.model.residuals.model
        kriged, variance = predict_series(series, known, residuals[is_known], at, n_subjects)
        # Someone who has no response yet is best forecast by the mean of those who were seen.
        has_response = np.bincount(known.subject, minlength=n_subjects) > 0
        return kriged * has_response[at.subject], variance

    def frame(self, times: Any, alpha: float) -> pd.DataFrame:
        """The forecasts, as `VaryingCoefficientResults.forecast` describes them."""
        assert self.model.residuals is not None
        predictor = self.predictor
        record = predictor.fit.record
        asked = Asked.of(self.tables, times, record)
        rows, at = asked.within(self.model.span)
        read = VisitColumns.of(record.encoding)
        middle = sum(self.model.span) / 2
        visits = with_further_visits(self.tables, read, self.model.columns, at, middle)
        means = RowMeans(predictor, visits.data)
        further = some_rows(means.rows, visits.further)
        is_lacking = np.isnan(further.columns).any(axis=0)
        if further.offset is not None:
            is_lacking |= np.isnan(further.offset)
        warn_of_lacking(self.tables.ids, at.subject[is_lacking])

        mean = predictor.with_errors(further)
        kriged, variance = self._residuals(visits, means, at)
        estimate = mean.estimate + kriged
        variance += mean.se**2
        # The residuals that were modelled hold the calibration's errors at an average visit.
        of_calibration = means.calibration_variance()[visits.further]
        variance += (of_calibration - self.model.residuals.calibration_variance).clip(0)
        # A predicted covariate is integrated out by Gauss-Hermite quadrature with two nodes.
        for name, spread in visits.spreads.items():
            changed = (means.rows_if(visits.with_values(name, values)) for values in spread)
            low, high = (predictor.linear(some_rows(one, visits.further)) for one in changed)
            estimate += (low + high) / 2 - mean.estimate
            variance += ((high - low) / 2) ** 2

        # Satterthwaite's degrees of freedom, with those of the subjects for the modelled variance.
        share = mean.se**2 / variance
        df = 1 / (share**2 / mean.df + (1 - share) ** 2 / (record.n_subjects - 1))
        width = np.sqrt(variance) * t_quantile(alpha / 2, df)
        columns = {"estimate": estimate, "lower": estimate - width, "upper": estimate + width}
        answer = asked.frame(rows, columns)
        answer.attrs["covariates"] = sources_of_values(record, self.model.columns)
        return answer
