"""From a design on several clocks to one on the response's clock alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from vcasync.calibration.covariate import Covariate, Known, Trend
from vcasync.calibration.diagnostics import Diagnostics, diagnose
from vcasync.calibration.lagged import Predictions
from vcasync.calibration.likelihood import SUBSAMPLE
from vcasync.calibration.series import MAX_BLOCK, Series
from vcasync.calibration.synchronous import known_on_clocks
from vcasync.calibration.tables import Place, measured
from vcasync.core.collinearity import refuse_collinear_columns
from vcasync.core.design import Clock, Design
from vcasync.errors import EstimationError
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.support.memory import remembered

MIN_REPEATED = 10  # subjects measured at two times or more
_TOLERANCE = 0.05  # log-likelihood; about a third of a standard error in the worst direction


@dataclass(frozen=True)
class CalibratedFactor:
    """One asynchronous factor of the design, and its predictions at each of its lags."""

    places: tuple[Place, ...]  # (lag,)
    label: str
    predictions: Predictions
    diagnostics: Diagnostics

    @property
    def clock(self) -> int:
        """One of the clocks of its table."""
        return self.places[0][0]


@dataclass(frozen=True)
class Calibration:
    """A design whose every clock holds the response's rows, with Ẑ in place of Z."""

    design: Design
    factors: tuple[CalibratedFactor, ...]

    def one_clock(self) -> Design:
        columns = self.design.columns()
        # The mean of the product of one column at two lags has their errors' covariance in it.
        for factor in self.factors:
            for (j, first), (k, second) in combinations(enumerate(factor.places), 2):
                has_both, cofactors = self.cofactors(first, second)
                if has_both.any():
                    columns[has_both] += cofactors * factor.predictions.errors[0][j, k]
        return self.design.on_response_clock(columns)

    def cofactors(self, *places: Place) -> tuple[BoolArray, FloatArray]:
        """Which columns have these factors, and what multiplies them: (such a column, row)."""
        has_them, clocks = np.ones(len(self.design.names), bool), [*self.design.clocks]
        for c, index in places:
            has_them &= self.design.factors[c] == index
            clocks[c] = replace(clocks[c], values=np.ones_like(clocks[c].values))
        return has_them, replace(self.design, clocks=tuple(clocks)).select(has_them).columns()

    def influence(self, coefficients: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        """How each subject moves every row's linear predictor, through each factor's model.

        That is the product of a (row, parameter) and a (parameter, subject) matrix. To first
        order, any smoother answers it as it would the opposite move in the response.
        `coefficients` is (column, row).
        """
        for factor in self.factors:
            gradients = factor.predictions.gradients()
            for place, gradient in zip(factor.places, gradients, strict=True):
                has_it, cofactors = self.cofactors(place)
                gradient *= np.einsum("cr,cr->r", coefficients[has_it], cofactors)[:, None]
            yield sum(gradients[1:], gradients[0]), factor.predictions.model.process.influence.T


def _series(clock: Clock, weights: FloatArray) -> Series:
    series = Series.of(clock.timeline, weights)
    repeated = int((series.size > 1).sum())
    if repeated < MIN_REPEATED:
        raise EstimationError(
            f"Calibration learns how a covariate moves from subjects measured at "
            f"two times or more. Table {clock.name!r} has {repeated}, and at least "
            f'{MIN_REPEATED} are needed. Use method="one-step".'
        )
    return series


def _trend(series: Series, clock: Clock, index: int) -> Trend:
    trend = Trend.fit(series, clock.values[index])
    if not trend.scale:
        raise EstimationError(
            f"{clock.labels[index]!r} in table {clock.name!r} is the same for every subject at a "
            "given time, so there is nothing to calibrate. Drop it, or compute it at the "
            "response's visits and write it without async()."
        )
    return trend


def _fit_factors(
    design: Design, weights: FloatArray, seed: int, quick: bool
) -> tuple[CalibratedFactor, ...]:
    """The model of every asynchronous factor.

    Several factors are each fitted alone, and then again given the predictions of all the
    others. Were each to condition on earlier ones only, the first one's prediction error would
    be correlated with the later predictions, and the answer would depend on their order.
    """
    clocks, places = measured(design)
    trends: dict[Place, Trend] = {}
    for c, clock in enumerate(clocks[1:], start=1):
        series = _series(clock, weights)
        trends |= {(c, j): _trend(series, clock, j) for j in range(len(clock.labels))}
    synchronous = remembered(
        "synchronous covariates",
        (clocks[0], [clock.timeline for clock in clocks[1:]], weights, seed, quick),
        lambda: known_on_clocks(clocks, weights, seed, quick),
    )

    def fit(c: int, j: int, known: Known) -> Covariate:
        values = clocks[c].values[j]
        return Covariate.fit(
            trends[c, j], values, c, known, seed=seed, tolerance=_TOLERANCE, quick=quick
        )

    models = [fit(c, j, synchronous) for c, j in trends]
    diagnostics = [diagnose(model, seed) for model in models]
    if len(models) > 1:
        told = [model.as_known(synchronous.timelines) for model in models]
        for i, (c, j) in enumerate(trends):
            models[i] = fit(c, j, synchronous.joined(told[:i] + told[i + 1 :]))
    factors = []
    for (c, j), model, found in zip(trends, models, diagnostics, strict=True):
        predictions = Predictions(model, tuple(design.clocks[d].lag for d, _ in places[c, j]))
        factors.append(
            CalibratedFactor(tuple(places[c, j]), clocks[c].labels[j], predictions, found)
        )
    return tuple(factors)


def calibrate(design: Design, seed: int, *, quick: bool = False) -> Calibration:
    """Predict every asynchronous factor at its lag before each of the response's rows.

    `quick` is `fit_process`'s. It moves a large cohort's estimates within the optimizer's
    tolerance, so a method whose numbers were released without it must not ask for it.
    """
    # Predictions of collinear columns are only nearly collinear, so the measured ones decide.
    refuse_collinear_columns(design.select(design.is_asynchronous | design.is_intercept))
    home, weights = design.clocks[0].timeline, design.subject_weights
    weights = (
        np.ones(design.n_subjects) if weights is None else weights / weights[home.subject].mean()
    )
    # Where it can make no difference, both kinds of caller share one calibration.
    most_blocks = design.n_subjects + max(len(clock.time) for clock in design.clocks) // MAX_BLOCK
    quick = quick and most_blocks > 2 * SUBSAMPLE
    inputs = design.clocks, [np.unique(used) for used in design.factors], weights, seed, quick
    factors = remembered("calibration", inputs, lambda: _fit_factors(design, weights, seed, quick))
    others = [
        replace(clock, timeline=home, values=np.zeros((len(clock.labels), len(home.time))))
        for clock in design.clocks[1:]
    ]
    for factor in factors:
        for (c, index), values in zip(factor.places, factor.predictions.values, strict=True):
            others[c - 1].values[index] = values
    return Calibration(replace(design, clocks=(design.clocks[0], *others)), factors)
