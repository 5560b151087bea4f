"""From a design on several clocks to one on the response's clock alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from vcasync.calibration.earlier import from_earlier_readings
from vcasync.calibration.model import CalibrationModel, FittedVariable, fit_calibration
from vcasync.calibration.predictions import Predictions
from vcasync.calibration.products import take_apart
from vcasync.calibration.variables import Place
from vcasync.core.collinearity import refuse_collinear_columns
from vcasync.core.design import ABSENT, Design
from vcasync.inference.units import SUBJECTS, Units
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.support.cache import StepCache

# Which of the design's columns are involved, and a number for each of those: (such a column, row).
SomeColumns = tuple[BoolArray, FloatArray]


@dataclass(frozen=True)
class CalibratedDesign:
    """A design whose every clock holds the response's rows, with predictions for the readings."""

    design: Design
    predictions: Sequence[Predictions]

    @classmethod
    def of(
        cls, design: Design, model: CalibrationModel, predictions: Sequence[Predictions]
    ) -> "CalibratedDesign":
        """Put the `predictions` of a model's variables in place of a design's readings."""
        design = take_apart(design, model.products)
        home, *others = design.clocks
        clocks = [home]
        for clock in others:
            blank = np.zeros((len(clock.labels), len(home.time)))
            clocks.append(replace(clock, timeline=home.timeline, values=blank, arguments=()))
        for own in predictions:
            for use, factor in zip(own.variable.uses, own.factors, strict=True):
                clocks[use.place.clock].values[use.place.factor] += factor.values
        return cls(replace(design, clocks=tuple(clocks)), predictions)

    def one_clock(self) -> Design:
        """The design of the outcome regression: each column's expectation given the readings."""
        columns = self.design.columns()
        # The mean of a product of one variable at two lags has their errors' covariance in it.
        for own in self.predictions:
            pairs = combinations(zip(own.variable.uses, own.factors, strict=True), 2)
            for (use, factor), (other_use, other) in pairs:
                if use.place.clock == other_use.place.clock:
                    continue  # a column has one factor from each clock
                has_both, multipliers = self.multipliers(use.place, other_use.place)
                if has_both.any():
                    columns[has_both] += multipliers * own.error_covariance(factor, other)
        return self.design.on_response_clock(columns)

    def multipliers(self, *places: Place) -> SomeColumns:
        """The columns that have the factors at these `places`, and what multiplies them there.

        A multiplier is 1 in a main effect, and the other factors in an interaction.
        """
        has_them = np.ones(len(self.design.names), bool)
        for place in places:
            has_them &= self.design.factors[place.clock] == place.factor
        others = self.design.select(has_them)
        factors = others.factors.copy()
        factors[[place.clock for place in places]] = ABSENT
        return has_them, replace(others, factors=factors).columns()

    def jacobian(self, predictions: Predictions) -> list[SomeColumns]:
        """The derivatives of the design's columns in each moment of one variable's predictions."""
        by_moment: list[dict[int, FloatArray]] = [{} for _ in range(predictions.n_moments)]
        for use, factor in zip(predictions.variable.uses, predictions.factors, strict=True):
            has_it, multipliers = self.multipliers(use.place)
            for moment, derivative in factor.derivatives.items():
                by_column = by_moment[moment]
                for j, multiplier in zip(np.flatnonzero(has_it).tolist(), multipliers, strict=True):
                    by_column[j] = by_column.get(j, 0.0) + multiplier * derivative
        every_column = np.arange(len(self.design.names))
        return [
            (np.isin(every_column, list(found)), np.array([found[j] for j in sorted(found)]))
            for found in by_moment
        ]

    def effects(self, predictions: Predictions, coefficients: FloatArray) -> FloatArray:
        """The linear predictor's derivative in each moment of one variable: (moment, row).

        `coefficients` is (column, row).
        """
        jacobian = self.jacobian(predictions)
        return np.array([np.einsum("cr,cr->r", coefficients[j], values) for j, values in jacobian])


@dataclass(frozen=True)
class Calibration(CalibratedDesign):
    """A calibrated design, with the models that were fitted for it."""

    model: CalibrationModel | None = None  # None if nothing is asynchronous
    variables: tuple[FittedVariable, ...] = ()

    def influence(self, coefficients: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        """How each subject moves every row's linear predictor, through each variable's model.

        That is the product of a (row, parameter) and a (parameter, subject) matrix. To first
        order, any smoother answers it as it would the opposite move in the response.
        `coefficients` is (column, row).
        """
        for fitted in self.variables:
            gradients = fitted.predictions.gradients()
            effects = self.effects(fitted.predictions, coefficients)
            for effect, gradient in zip(effects, gradients, strict=True):
                gradient *= effect[:, None]
            yield sum(gradients[1:], gradients[0]), fitted.influence.T


def _fit(
    design: Design, weights: FloatArray, seed: int, cache: StepCache, units: Units
) -> tuple[CalibrationModel, tuple[FittedVariable, ...]]:
    """As `fit_calibration`, but in a hazard each prediction is from earlier readings only."""
    if design.pieces is None:
        return fit_calibration(design, weights, seed, cache, units)
    # The offset is the length of a piece, which gives away its event.
    model, variables = fit_calibration(replace(design, offset=None), weights, seed, cache, units)
    pairs = zip(variables, from_earlier_readings(model, design), strict=True)
    return model, tuple(replace(fitted, predictions=earlier) for fitted, earlier in pairs)


def calibrate(
    design: Design, seed: int, cache: StepCache | None = None, units: Units = SUBJECTS
) -> Calibration:
    """Predict every asynchronous factor at its lag before each of the response's rows.

    Parameters
    ----------
    design
        The design, with each table's own readings.
    seed
        Draws the subsamples of a large cohort.
    cache
        Keeps the fitted models, for another fit to the same readings.
    units
        The units of independence, for the tests that choose and check the models.
    """
    if len(design.clocks) == 1:
        return Calibration(design, ())
    # Predictions of collinear columns are only nearly collinear, so the measured ones decide.
    refuse_collinear_columns(design.select(design.is_asynchronous | design.is_intercept))
    weights = design.subject_weights
    if weights is None:
        weights = np.ones(design.n_subjects)
    else:
        weights = weights / weights[design.clocks[0].subject].mean()

    kept = cache or StepCache()
    terms = [(term.label, term.columns) for term in design.terms]
    model, variables = kept.get(
        "calibration",
        (design.clocks, design.factors, terms, design.offset, weights, seed, units),
        lambda: _fit(design, weights, seed, kept, units),
    )
    calibrated = CalibratedDesign.of(design, model, [fitted.predictions for fitted in variables])
    return Calibration(calibrated.design, calibrated.predictions, model, variables)
