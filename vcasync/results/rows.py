"""Predictions and residuals: the part of a result that needs rows of data."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData
from vcasync.data.tables import TimeScale
from vcasync.errors import VcasyncError
from vcasync.estimators.families import family_from_json
from vcasync.formula import NewRows, encode_rows
from vcasync.results.prediction import Prediction, Predictor, mean_response
from vcasync.results.terms import quoted

if TYPE_CHECKING:
    from vcasync.model.model import VaryingCoefficientModel
    from vcasync.results.results import VaryingCoefficientResults
    from vcasync.support.arrays import FloatArray

NewData: TypeAlias = pd.DataFrame | LongitudinalData | None


def model_of(results: VaryingCoefficientResults, wanted: str) -> VaryingCoefficientModel:
    """The model behind `results`, or an error saying that `wanted` needs it."""
    if results._model is None:
        raise VcasyncError(
            f"{wanted} is not available: this result was loaded from a file, which holds no "
            "subject's rows. Fit the model again, or pass the rows to predict(data)."
        )
    return results._model


def _encode(results: VaryingCoefficientResults, data: pd.DataFrame | LongitudinalData) -> NewRows:
    if results._unpickled:
        raise VcasyncError(
            f"The formula uses {quoted(results._unpickled)}, which could not be pickled with this "
            "result, so it cannot compute predictions or residuals. Define functions with def at "
            "the top level of a module, or save() the result and load it with trusted=True."
        )
    fit = results._metadata
    scale = TimeScale(**fit["time_scale"])
    return encode_rows(
        fit["encoding"], data, scale, context=results._context, trusted=results._trusted
    )


def _fitted_rows(results: VaryingCoefficientResults, wanted: str) -> tuple[NewRows, FloatArray]:
    """The rows that were fitted, in the caller's order, and their response."""
    model = model_of(results, wanted)
    every, table = _encode(results, model.data), model.data._tables.sync
    used = model._frame.response_rows
    order = np.argsort(table.source_row[used])
    keep = np.searchsorted(np.sort(table.source_row), table.source_row[used[order]])
    rows = replace(
        every,
        time=every.time[keep],
        columns=every.columns[:, keep],
        offset=None if every.offset is None else every.offset[keep],
        index=table.labels(used[order]),
    )
    return rows, model._frame.design.response[order]


def _predictor(results: VaryingCoefficientResults, rows: NewRows) -> Predictor:
    names = [column for term in results._metadata["terms"] for column in term["columns"]]
    return Predictor(results._dataset, names, rows)


def _rows(results: VaryingCoefficientResults, data: NewData) -> NewRows:
    if data is None:
        return _fitted_rows(results, "The mean at the fitted rows")[0]
    return _encode(results, data)


def _mean(results: VaryingCoefficientResults, rows: NewRows, *, quiet: bool = False) -> FloatArray:
    predictor = _predictor(results, rows)
    if not quiet:
        predictor.warn_of_missing_times()
    return mean_response(family_from_json(results._metadata["family"]), predictor.linear())


def predict(results: VaryingCoefficientResults, data: NewData) -> pd.Series[float]:
    """The mean response at the rows of `data`, or at the fitted rows."""
    rows = _rows(results, data)
    return pd.Series(_mean(results, rows), rows.index.copy())


def get_prediction(results: VaryingCoefficientResults, data: NewData) -> Prediction:
    """The mean response with its errors."""
    rows = _rows(results, data)
    predictor = _predictor(results, rows)
    predictor.warn_of_missing_times()
    family = family_from_json(results._metadata["family"])
    return Prediction(predictor.with_errors(), family, rows.index)


def residuals(results: VaryingCoefficientResults) -> pd.Series[float]:
    """The response minus its fitted mean."""
    rows, response = _fitted_rows(results, "resid")
    return pd.Series(response - _mean(results, rows), rows.index)


def residuals_over_time(results: VaryingCoefficientResults) -> tuple[FloatArray, FloatArray]:
    """The time and the residual of each fitted row, with no warning about NaN."""
    rows, response = _fitted_rows(results, "The residual plot")
    return rows.time, response - _mean(results, rows, quiet=True)
