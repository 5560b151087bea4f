"""Fit what forecasts need to a result's own rows. That is done on first use, or on saving."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.calibration.residual_model import FEWEST_REPEATED, Residuals, fit_residuals
from vcasync.calibration.visit_series import ColumnRule, SubjectModel, rule_for_numbers
from vcasync.core.record import FitRecord
from vcasync.core.timeline import Timeline
from vcasync.data.container import from_tables, tables_of
from vcasync.data.tables import Tables, TimeScale
from vcasync.errors import DataError, VcasyncError
from vcasync.estimates.diagnostics import of_one_imputation
from vcasync.formula import encode_rows
from vcasync.formula.encoder import column_of
from vcasync.formula.records import VisitColumns, only_rows, response_encoding
from vcasync.formula.sources import by_subject
from vcasync.formula.values import is_numeric, without_objects
from vcasync.results.further_visits import NO_VISITS, with_further_visits
from vcasync.results.prediction import Predictor, Sample
from vcasync.results.row_means import RowMeans, changing_part
from vcasync.results.storage.parameters import read_parameters, write_parameters
from vcasync.support.arrays import FloatArray

MOST_SUBJECTS = 3_000  # a larger cohort gives its covariance just as well from this many


def why_no_forecast(record: FitRecord) -> str:
    """The reason that a kind of fit cannot forecast; empty if it can."""
    if record.event is not None:
        return (
            "forecast is for a response that is measured at visits, and this fit is of the time "
            "to an event. Use risk for the event, and trajectories for a covariate."
        )
    if record.is_pooled:
        return str(of_one_imputation("A forecast"))
    if not record.is_linear:
        family = f"the {record.family.name} family with the {record.family.link} link"
        if record.trials is not None:
            family += " and trials="
        return (
            f"forecast needs the Gaussian family with the identity link, and this fit has "
            f"{family}. Fit the response, or a transform of it, as Gaussian; or use "
            "predict(data, covariates='calibrated') for the mean of such subjects."
        )
    if record.spline is None:
        return (
            f"forecast needs a spline fit, and this one's method is {record.method!r}. Fit the "
            "model again with method='spline'."
        )
    return ""


def responses(predictor: Predictor, encoding: Mapping[str, Any], tables: Tables) -> FloatArray:
    """The response at each row of the response's table, by its own `encoding`. It may be NaN."""
    if not len(tables.sync.time):
        return np.empty(0)
    rows = encode_rows(
        encoding,
        from_tables(tables),
        TimeScale(**asdict(predictor.fit.record.time_scale)),
        context=predictor.context,
        trusted=predictor.trusted,
    )
    values = np.empty(len(rows.time))
    values[np.argsort(tables.sync.source_row, kind="stable")] = rows.columns[0]
    return values


def fitted_tables(predictor: Predictor, sample: Sample, most: int | None = None) -> Tables:
    """The cohort of the subjects who were fitted, with only those of its responses that were.

    If they are over `most`, a systematic sample is taken. It follows the order of the design, and
    so does not depend on the ids.
    """
    record = predictor.fit.record
    names = [name for factor in record.factors for name in factor.columns]
    tables = tables_of(sample.data, filter(None, [*names, record.weights, record.offset]))
    subjects = pd.unique(tables.sync.subject[sample.rows])
    if most is not None and len(subjects) > most:
        subjects = subjects[np.arange(most) * len(subjects) // most]
    is_kept = np.zeros(len(tables.ids), bool)
    is_kept[subjects] = True
    return replace(tables, sync=only_rows(tables.sync, np.sort(sample.rows))).of_subjects(is_kept)


def _rule(
    name: str, read: VisitColumns, tables: Tables, weights: FloatArray, seed: int
) -> ColumnRule:
    """How one covariate of the response's table changes within the subjects who were fitted."""
    sync = tables.sync
    values = without_objects(column_of(sync.frame, name, "the response's table"))
    codes = pd.factorize(values)[0]
    if not np.diff(codes)[np.diff(sync.subject) == 0].any():
        return ColumnRule(name, is_constant=True)
    if name in read.categorical or not is_numeric(values):
        return ColumnRule(name)
    numbers = np.asarray(values, float)
    rule = rule_for_numbers(name, Timeline(sync.subject, sync.time), numbers, weights, seed)
    if rule.model is not None and name in read.transformed:
        return replace(rule, bounds=(float(numbers.min()), float(numbers.max())))
    return rule


def _with_residuals(
    model: SubjectModel, predictor: Predictor, sample: Sample, tables: Tables, weights: FloatArray
) -> SubjectModel:
    """`model`, with that of the residuals in `tables`. A `VcasyncError` says why there is none."""
    record = predictor.fit.record
    every_row = from_tables(fitted_tables(predictor, sample))
    encoding = response_encoding(record.formula, every_row, predictor.context)
    read = VisitColumns.of(record.encoding)
    visits = with_further_visits(tables, read, model.columns, NO_VISITS, model.span[0])
    means = RowMeans(predictor, visits.data)
    observed = responses(predictor, encoding, tables)[visits.recorded]
    residuals = observed - predictor.linear(means.rows)
    is_known = np.isfinite(residuals)
    sync = visits.tables.sync
    timeline = Timeline(sync.subject[is_known], sync.time[is_known])
    changing = changing_part(predictor, model.columns, means.rows)
    known = Residuals(timeline, residuals[is_known], changing[is_known])
    fitted = fit_residuals(known, means.calibration_variance()[is_known], weights, record.seed)
    if fitted is None:
        raise VcasyncError(
            "A forecast rests on how one subject's residuals go together over time, which these "
            f"data do not show. Fit a cohort in which at least {FEWEST_REPEATED} subjects have "
            "responses at two times or more."
        )
    return replace(model, residuals=fitted, response=json.dumps(encoding))


def _fit_parts(predictor: Predictor, sample: Sample, span: tuple[float, float]) -> SubjectModel:
    record = predictor.fit.record
    tables = fitted_tables(predictor, sample, MOST_SUBJECTS)
    weights = np.ones(len(tables.ids))
    if record.weights is not None and tables.baseline is not None:
        weights = by_subject(tables.baseline, record.weights, tables).to_numpy(float)
        weights = weights / weights.mean()
    read = VisitColumns.of(record.encoding)
    rules = tuple(_rule(name, read, tables, weights, record.seed) for name in read.covariates)
    model = SubjectModel(span, rules, refusal=why_no_forecast(record))
    if model.refusal:
        return model
    try:
        return _with_residuals(model, predictor, sample, tables, weights)
    except DataError:  # whose words may name a subject, and so must not be saved
        raise
    except VcasyncError as error:
        return replace(model, refusal=str(error))


def fit_subject_model(predictor: Predictor, sample: Sample) -> SubjectModel:
    """Fit the rules of the synchronous covariates and, if it can be, the model of the residuals.

    A failure becomes the model's `refusal`, since it must not keep a result from being saved, or
    from being loaded again.
    """
    times = tables_of(sample.data).sync.time[sample.rows]
    span = float(times.min()), float(times.max())
    try:
        model = _fit_parts(predictor, sample, span)
        read_parameters(SubjectModel, *write_parameters(model))  # which refuses what is not finite
    except (ArithmeticError, DataError, ValueError):
        names = VisitColumns.of(predictor.fit.record.encoding).covariates
        refusal = (
            "No mixed model could be fitted to the residuals or to a synchronous covariate, so "
            "there is no forecast. Check those columns for extreme values, and fit again."
        )
        return SubjectModel(span, tuple(map(ColumnRule, names)), refusal=refusal)
    return model
