"""A fitted calibration, applied to subjects whom it may not have seen."""

from dataclasses import dataclass

import numpy as np

from vcasync.calibration.calibrate import CalibratedDesign
from vcasync.calibration.model import CalibrationModel
from vcasync.calibration.predictions import Predictions
from vcasync.core.design import Design
from vcasync.core.lag import Lag
from vcasync.errors import DataError
from vcasync.support.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class _AtFurtherRows(Predictions):
    """Predictions at rows of which only some count toward a subject's mean."""

    counted: BoolArray  # (row,)

    def means_at(self, lags: list[Lag]) -> list[FloatArray]:
        subject = self.paths.times.subject
        before_means = [Lag(*lag.ends) if lag.uses_subject_mean else lag for lag in lags]
        found = []
        for lag, values in zip(lags, super().means_at(before_means), strict=True):
            if lag.uses_subject_mean:
                totals = np.bincount(subject, values * self.counted)
                means = (totals / np.bincount(subject, self.counted))[subject]
                found.append(means if lag.kind == "between" else values - means)
            else:
                found.append(values)
        return found


def given_readings(model: CalibrationModel, design: Design) -> list[Predictions]:
    """`CalibrationModel.given`, for readings that no fit has checked."""
    for one in model.variables:
        if not np.isfinite(one.variable.readings(design)).all():
            raise DataError(
                f"{one.variable.label} is infinite or undefined in some of the new readings, so "
                "it cannot be calibrated. Correct those values, or set them to missing."
            )
    return model.given(design)


def at_every_row(
    predictions: list[Predictions], design: Design, counted: BoolArray
) -> list[Predictions]:
    """Extend the `predictions` for the `counted` rows of a design to all of its rows."""
    visits = design.clocks[0].timeline
    return [_AtFurtherRows(own.variable, own.paths.at(visits), counted) for own in predictions]


def calibrated_columns(model: CalibrationModel, design: Design, counted: BoolArray) -> FloatArray:
    """Each column's expectation given a subject's own readings, by kriging with fitted parameters.

    Parameters
    ----------
    model
        The fitted models of the covariates.
    design
        Any subjects, with the clocks and factors of the design that was fitted.
    counted
        Which of the response's rows a fit would use, at least one for each subject: (row,). The
        predictions are conditional on the synchronous covariates at those rows, and a subject's
        mean is taken over them. The other rows are predicted too, and change nothing.

    Returns
    -------
    (column, row)
    """
    columns = np.empty((len(design.names), len(counted)))
    if not len(counted):
        return columns
    as_fitted = design.take(counted)
    predictions = given_readings(model, as_fitted)
    if not counted.all():
        further = at_every_row(predictions, design, counted)
        columns = CalibratedDesign.of(design, model, further).one_clock().columns()
    columns[:, counted] = CalibratedDesign.of(as_fitted, model, predictions).one_clock().columns()
    return columns
