"""Each subject's own response at times of the user's choice, given their records.

A forecast is the fitted mean at the subject's covariates, plus the BLUP of their residual. Its
interval holds the errors of the coefficients, the residual, and every covariate that was predicted.
"""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcasync.calibration.residual_model import Residuals
from vcasync.calibration.visit_series import ColumnRule, SubjectModel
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
from vcasync.results.row_means import RowMeans, changing_part, some_rows
from vcasync.results.subject_model import responses
from vcasync.support.arrays import FloatArray, IntArray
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

    def _residuals(self, visits: FurtherVisits, means: RowMeans, answered: IntArray) -> Residuals:
        """The residuals so far. It warns of those that the `answered` subjects lose."""
        observed = self.observed()
        residuals = np.append(observed, np.nan)[visits.recorded] - self.predictor.linear(means.rows)
        sync = visits.tables.sync
        rows = np.flatnonzero(np.isfinite(residuals) & is_within(sync.time, self.model.span))

        n_given = int(np.isin(self.tables.sync.subject[~np.isnan(observed)], answered).sum())
        n_unused = n_given - int(np.isin(sync.subject[rows], answered).sum())
        if n_unused:
            warn(
                f"Of the subjects' {counted(n_given, 'response')}, {n_unused:,} had a missing "
                f"covariate, or a time outside the fitted range of {span_text(self.model.span)}. "
                "The forecasts do not use those. Fill in the covariates where you can."
            )
        changing = changing_part(self.predictor, self.model.columns, some_rows(means.rows, rows))
        return Residuals(Timeline(sync.subject[rows], sync.time[rows]), residuals[rows], changing)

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
        known = self._residuals(visits, means, np.unique(at.subject[~is_lacking]))
        changing = changing_part(predictor, self.model.columns, further)
        own = self.model.residuals.forecast(known, at, changing, len(self.tables.ids), alpha)

        # The residuals that were modelled hold the calibration's errors at an average visit.
        of_calibration = means.calibration_variance()[visits.further]
        of_covariates = (of_calibration - self.model.residuals.calibration_variance).clip(0)
        # A predicted covariate is integrated out by Gauss-Hermite quadrature with two nodes.
        curvature = np.zeros(len(rows))
        for name, spread in visits.spreads.items():
            changed = (means.rows_if(visits.with_values(name, values)) for values in spread)
            low, high = (predictor.linear(some_rows(one, visits.further)) for one in changed)
            curvature += (low + high) / 2 - mean.estimate
            of_covariates += ((high - low) / 2) ** 2

        estimate = mean.estimate + own.estimate + own.passed_on * curvature
        normal_quantile = t_quantile(alpha / 2, np.array([np.inf]))
        width = np.sqrt(
            own.half_width**2
            + (t_quantile(alpha / 2, mean.df) * mean.se) ** 2
            + (normal_quantile * own.passed_on) ** 2 * of_covariates
        )
        columns = {"estimate": estimate, "lower": estimate - width, "upper": estimate + width}
        answer = asked.frame(rows, columns)
        answer.attrs["covariates"] = sources_of_values(record, self.model.columns)
        return answer
