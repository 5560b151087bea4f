"""Predictions and residuals: the part of a result that needs rows of data."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.tables import TimeScale
from vcasync.errors import FormulaError, VcasyncError
from vcasync.estimators.families import Family, family_from_json
from vcasync.formula import NewRows, encode_rows
from vcasync.results.prediction import Prediction, Predictor, mean_response
from vcasync.support.wording import quoted

if TYPE_CHECKING:
    from vcasync.model.model import VaryingCoefficientModel
    from vcasync.results.results import VaryingCoefficientResults
    from vcasync.support.arrays import FloatArray, IntArray

NewData: TypeAlias = pd.DataFrame | LongitudinalData | None


def model_of(results: VaryingCoefficientResults, wanted: str) -> VaryingCoefficientModel:
    """The model behind `results`, or an error saying that `wanted` needs it."""
    if results._model is None:
        raise VcasyncError(
            f"{wanted} is not available: this result was loaded from a file, which holds no "
            "subject's rows. Fit the model again, or pass the rows to predict(data)."
        )
    return results._model


def _family(results: VaryingCoefficientResults) -> Family:
    # Only the model has a link that the user wrote; a file names the standard ones.
    model = results._model
    return family_from_json(results._metadata["family"]) if model is None else model._family


def _encode(
    results: VaryingCoefficientResults,
    data: pd.DataFrame | LongitudinalData,
    fitted_rows: IntArray | None = None,
) -> NewRows:
    fit = results._metadata
    try:
        return encode_rows(
            fit["encoding"],
            data,
            TimeScale(**fit["time_scale"]),
            context=results._context,
            trusted=results._trusted,
            fitted_rows=fitted_rows,
        )
    except FormulaError as error:
        lost = [name for name in results._unpickled if repr(name) in str(error)]
        if not lost:
            raise
        raise FormulaError(
            f"The formula uses {quoted(lost)}, which could not be pickled with this result, so it "
            "cannot compute predictions or residuals. Define functions with def at the top level "
            "of a module, or save() the result and load it with trusted=True."
        ) from None


def _fitted_rows(results: VaryingCoefficientResults, wanted: str) -> tuple[NewRows, FloatArray]:
    """The rows that were fitted, in the caller's order, and their response."""
    model = model_of(results, wanted)
    used = model._frame.response_rows
    order = np.argsort(tables_of(model.data).sync.source_row[used])
    return _encode(results, model.data, used), model._frame.design.response[order]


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
    return mean_response(_family(results), predictor.linear())


def predict(results: VaryingCoefficientResults, data: NewData) -> pd.Series[float]:
    """The mean response at the rows of `data`, or at the fitted rows."""
    rows = _rows(results, data)
    return pd.Series(_mean(results, rows), rows.index.copy())


def get_prediction(results: VaryingCoefficientResults, data: NewData) -> Prediction:
    """The mean response with its errors."""
    rows = _rows(results, data)
    predictor = _predictor(results, rows)
    predictor.warn_of_missing_times()
    return Prediction(predictor.with_errors(), _family(results), rows.index)


def residuals(results: VaryingCoefficientResults) -> pd.Series[float]:
    """The response minus its fitted mean."""
    rows, response = _fitted_rows(results, "resid")
    return pd.Series(response - _mean(results, rows), rows.index)


def residuals_over_time(results: VaryingCoefficientResults) -> tuple[FloatArray, FloatArray]:
    """The time and the residual of each fitted row, with no warning about NaN."""
    rows, response = _fitted_rows(results, "The residual plot")
    return rows.time, response - _mean(results, rows, quiet=True)
