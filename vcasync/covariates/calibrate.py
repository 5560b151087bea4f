"""From a design on several clocks to one on the response's clock alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vcasync.covariance.series import Series
from vcasync.covariates.covariate import Covariate, Known, Trend
from vcasync.covariates.diagnostics import Diagnostics, diagnose
from vcasync.covariates.synchronous import known_on_clocks, used_factors
from vcasync.errors import EstimationError
from vcasync.smoothing.design import Clock, Design
from vcasync.smoothing.kernel.orthogonal import orthogonalize
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.support.memory import remembered

MIN_REPEATED = 10  # subjects measured at two times or more
_TOLERANCE = 0.05  # log-likelihood; about a third of a standard error in the worst direction


@dataclass(frozen=True)
class CalibratedFactor:
    """One asynchronous factor of the design, and its model."""

    clock: int
    index: int  # among the clock's factors
    label: str
    model: Covariate
    diagnostics: Diagnostics


@dataclass(frozen=True)
class Calibration:
    """A design whose every clock holds the response's rows, with Ẑ in place of Z."""

    design: Design
    factors: tuple[CalibratedFactor, ...]

    def one_clock(self) -> Design:
        return self.design.on_response_clock(self.design.columns())

    def cofactors(self, factor: CalibratedFactor) -> tuple[BoolArray, FloatArray]:
        """Which columns have a factor, and what multiplies it in them: (such a column, row)."""
        has_it, clocks = self.design.factors[factor.clock] == factor.index, [*self.design.clocks]
        ones = np.ones_like(clocks[factor.clock].values)
        clocks[factor.clock] = replace(clocks[factor.clock], values=ones)
        return has_it, replace(self.design, clocks=tuple(clocks)).select(has_it).columns()

    def influence(self, coefficients: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        """How each subject moves every row's linear predictor, through each factor's model.

        That is the product of a (row, parameter) and a (parameter, subject) matrix. To first
        order, any smoother answers it as it would the opposite move in the response.
        `coefficients` is (column, row).
        """
        for factor in self.factors:
            has_it, cofactors = self.cofactors(factor)
            gradient = factor.model.gradient()
            gradient *= np.einsum("cr,cr->r", coefficients[has_it], cofactors)[:, None]
            yield gradient, factor.model.process.influence.T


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


def _covariates(design: Design, c: int) -> tuple[object, ...]:
    """What calibration reads of a clock, besides its times."""
    used = used_factors(design, c)
    return used, design.clocks[c].values[used], design.clocks[c].labels


def _fit_factors(design: Design, weights: FloatArray, seed: int) -> tuple[CalibratedFactor, ...]:
    """The model of every asynchronous factor.

    Several factors are each fitted alone, and then again given the predictions of all the
    others. Were each to condition on earlier ones only, the first one's prediction error would
    be correlated with the later predictions, and the answer would depend on their order.
    """
    trends: dict[tuple[int, int], Trend] = {}
    for c, clock in enumerate(design.clocks[1:], start=1):
        series = _series(clock, weights)
        trends |= {(c, int(j)): _trend(series, clock, j) for j in used_factors(design, c)}
    synchronous = remembered(
        "synchronous covariates",
        (_covariates(design, 0), [clock.timeline for clock in design.clocks], weights, seed),
        lambda: known_on_clocks(design, weights, seed),
    )

    def fit(c: int, j: int, known: Known) -> Covariate:
        values = design.clocks[c].values[j]
        return Covariate.fit(trends[c, j], values, c, known, seed=seed, tolerance=_TOLERANCE)

    factors = []
    for c, j in trends:
        model = fit(c, j, synchronous)
        factors.append(
            CalibratedFactor(c, j, design.clocks[c].labels[j], model, diagnose(model, seed))
        )
    if len(factors) > 1:
        told = [factor.model.as_known(synchronous.timelines) for factor in factors]
        for i, factor in enumerate(factors):
            known = synchronous.joined(told[:i] + told[i + 1 :])
            factors[i] = replace(factor, model=fit(factor.clock, factor.index, known))
    return tuple(factors)


def calibrate(design: Design, seed: int) -> Calibration:
    """Predict every asynchronous factor at the response's rows."""
    # Predictions of collinear columns are only nearly collinear, so the measured ones decide.
    orthogonalize(design.select(design.is_asynchronous | design.is_intercept), linear=False)
    home, weights = design.clocks[0].timeline, design.subject_weights
    weights = (
        np.ones(design.n_subjects) if weights is None else weights / weights[home.subject].mean()
    )
    inputs = [(clock.timeline, _covariates(design, c)) for c, clock in enumerate(design.clocks)]
    factors = remembered(
        "calibration", (inputs, weights, seed), lambda: _fit_factors(design, weights, seed)
    )
    others = [
        replace(clock, timeline=home, values=np.zeros((len(clock.labels), len(home.time))))
        for clock in design.clocks[1:]
    ]
    for factor in factors:
        others[factor.clock - 1].values[factor.index] = factor.model.predict()
    return Calibration(replace(design, clocks=(design.clocks[0], *others)), factors)
