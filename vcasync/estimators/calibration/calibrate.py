"""From a design on several clocks to one on the response's clock alone."""

from dataclasses import dataclass, replace

import numpy as np

from vcasync.errors import EstimationError
from vcasync.estimators.calibration.covariate import Covariate, Known, Trend
from vcasync.estimators.calibration.diagnostics import Diagnostics, diagnose
from vcasync.estimators.calibration.series import Series
from vcasync.estimators.calibration.synchronous import known_on_clocks, used_factors
from vcasync.smoothing.design import Clock, Design
from vcasync.support.arrays import FloatArray
from vcasync.support.progress import track

MIN_REPEATED = 10  # subjects measured at two times or more
_TOLERANCE = 0.05  # log-likelihood; about a third of a standard error in the worst direction


@dataclass(frozen=True)
class Factor:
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
    factors: tuple[Factor, ...]

    def one_clock(self) -> Design:
        return self.design.on_response_clock(columns_of(self.design))


def columns_of(design: Design) -> FloatArray:
    """The columns of a design whose clocks all hold the response's rows: (column, row)."""
    return design.columns_at([np.arange(len(design.response))] * len(design.clocks))


def _subject_weights(design: Design) -> FloatArray:
    weights = np.ones(design.n_subjects)
    if design.weights is not None:
        weights[design.clocks[0].subject] = design.weights / design.weights.mean()
    return weights


def _series(clock: Clock, weights: FloatArray) -> Series:
    series = Series.of(clock.timeline, weights)
    repeated = int((series.size > 1).sum())
    if repeated < MIN_REPEATED:
        raise EstimationError(
            f"The calibrated estimator learns how a covariate moves from subjects measured at "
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


def calibrate(design: Design, seed: int) -> Calibration:
    """Predict every asynchronous factor at the response's rows.

    Several factors are each fitted alone, and then again given the predictions of all the
    others. Were each to condition on earlier ones only, the first one's prediction error would
    be correlated with the later predictions, and the answer would depend on their order.
    """
    home, weights = design.clocks[0].timeline, _subject_weights(design)
    trends: dict[tuple[int, int], Trend] = {}
    for c, clock in enumerate(design.clocks[1:], start=1):
        series = _series(clock, weights)
        trends |= {(c, int(j)): _trend(series, clock, j) for j in used_factors(design, c)}
    synchronous = known_on_clocks(design, weights, seed)

    def fit(c: int, j: int, known: Known) -> Covariate:
        values = design.clocks[c].values[j]
        return Covariate.fit(trends[c, j], values, c, known, seed=seed, tolerance=_TOLERANCE)

    factors = []
    for c, j in track(trends, "Calibration"):
        model = fit(c, j, synchronous)
        factors.append(Factor(c, j, design.clocks[c].labels[j], model, diagnose(model, seed)))
    if len(factors) > 1:
        told = [factor.model.as_known(synchronous.timelines) for factor in factors]
        for i, factor in enumerate(track(factors, "Joint calibration")):
            known = synchronous.joined(told[:i] + told[i + 1 :])
            factors[i] = replace(factor, model=fit(factor.clock, factor.index, known))

    others = [
        replace(clock, timeline=home, values=np.zeros((len(clock.labels), len(home.time))))
        for clock in design.clocks[1:]
    ]
    for factor in factors:
        others[factor.clock - 1].values[factor.index] = factor.model.predict()
    return Calibration(replace(design, clocks=(design.clocks[0], *others)), tuple(factors))
