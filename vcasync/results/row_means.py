"""The fitted mean at a cohort's rows, with what the errors of calibration add to its variance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vcasync.calibration.calibrate import CalibratedDesign
from vcasync.calibration.new_subjects import at_every_row, given_readings
from vcasync.calibration.visit_series import ColumnRule
from vcasync.data.container import LongitudinalData
from vcasync.formula import NewRows
from vcasync.results.prediction import Predictor
from vcasync.support.arrays import FloatArray, IntArray


def some_rows(rows: NewRows, chosen: IntArray) -> NewRows:
    """The `chosen` ones of some rows."""
    offset = None if rows.offset is None else rows.offset[chosen]
    return NewRows(rows.time[chosen], rows.columns[:, chosen], offset, rows.index[chosen])


def in_design_order(predictor: Predictor, coefficients: FloatArray) -> FloatArray:
    """Turn (row, coefficient), with the curves first, into the design's (column, row)."""
    fitted = [*predictor.fit.names.curves, *predictor.fit.names.constants]
    return coefficients.T[[fitted.index(name) for name in predictor.fit.record.design_columns]]


def changing_part(predictor: Predictor, rules: Sequence[ColumnRule], rows: NewRows) -> FloatArray:
    """The part of the linear predictor whose covariates change within a subject: (row,).

    Time itself, and what moves in step with it, do not count as changing.
    """
    record = predictor.fit.record
    steady = {rule.name for rule in rules if rule.is_constant or rule.slope}
    changes = []
    for factor in record.factors:
        own = {name for name, home in factor.columns.items() if home == "own"}
        if factor.table == "sync":
            own -= steady
        changes.append(bool(own) and factor.table != "baseline" and factor.lag.kind != "between")
    is_changing = np.array([any(changes[i] for i in column) for column in record.column_factors])
    return predictor.linear(replace(rows, columns=rows.columns * is_changing[:, None], offset=None))


class RowMeans:
    """The design's columns at every row of the response's table, as calibration gives them.

    The table's rows must be in the order that they were given, as those of `FurtherVisits` are.
    """

    def __init__(self, predictor: Predictor, data: LongitudinalData) -> None:
        self._predictor = predictor
        self._calibrated: CalibratedDesign | None = None
        if not predictor.fit.record.is_asynchronous:
            self.rows = predictor.encode(data)
            return
        self._model = predictor.calibration_model()
        self._new = predictor.design(data)
        design = self._new.design
        counted = self._new.counted
        columns = np.empty((len(design.names), 0))
        if len(counted):
            predictions = given_readings(self._model, design.take(counted))
            everywhere = at_every_row(predictions, design, counted)
            self._calibrated = CalibratedDesign.of(design, self._model, everywhere)
            columns = self._calibrated.one_clock().columns()
        self.rows = self._new.new_rows(columns)

    def rows_if(self, changed: LongitudinalData) -> NewRows:
        """`rows` with other values of the synchronous covariates, and the same calibration."""
        if not self._predictor.fit.record.is_asynchronous:
            return self._predictor.encode(changed)
        if self._calibrated is None:
            return self.rows
        new = self._predictor.design(changed)
        calibrated = CalibratedDesign.of(new.design, self._model, self._calibrated.predictions)
        return new.new_rows(calibrated.one_clock().columns())

    def calibration_variance(self) -> FloatArray:
        """The variance of the linear predictor's error that comes from calibration: (row,).

        It is γ²v for one covariate with the effect γ and the prediction variance v. Different
        covariates are each predicted given the others, and their errors are taken as uncorrelated.
        """
        total = np.zeros(len(self.rows.time))
        if self._calibrated is None:
            return total
        rows = self._new.rows
        at_rows = self._predictor.fit.estimate.at(self.rows.time[rows]).coefficients()
        coefficients = in_design_order(self._predictor, at_rows)
        for own in self._calibrated.predictions:
            effects = self._calibrated.effects(own, coefficients)
            total[rows] += np.einsum("mr,nr,mnr->r", effects, effects, own.errors[0])
        return total
