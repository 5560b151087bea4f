"""The model of one covariate, and the path that it predicts for each subject.

`CovariateModel` holds parameters alone, so it can be saved and applied to other subjects.
`Trajectories` is that model together with some subjects' readings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from vcasync.calibration.covariance import Covariance, SubjectCovariances
from vcasync.calibration.kriging import krige, krige_with_variance, kriging_gradient
from vcasync.calibration.likelihood import MixedModelFit, Process, fit_mixed_model
from vcasync.calibration.mean import FixedEffects, Trend
from vcasync.calibration.series import Series
from vcasync.core.timeline import Timeline
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, row_batches

# Prior precisions of standardized fixed effects. They matter only where the data say next to
# nothing: collinear predictors, or one that cannot be predicted at the covariate's times.
_SPLINE_PRECISION = 1e-4
_PREDICTOR_PRECISION = 4.0
_BEND_PRECISION = 1.0
_MOST_EXTREME = 3.0  # standard deviations, at which a covariate of the variance is cut off

Evaluator = Callable[[Timeline], FloatArray]  # gives (predictor, row) at any subjects and times


@dataclass(frozen=True)
class Predictors:
    """What a covariate is regressed on, each on a standard scale.

    The first of them are the baseline covariates, which do not change in time.
    """

    timelines: tuple[Timeline, ...]  # (table,): the response's, then each asynchronous table's
    values: list[FloatArray]  # (table,) of (predictor, row)
    evaluators: tuple[Evaluator, ...]  # give the same predictors, a few each, at any other times
    baseline: FloatArray  # (baseline predictor, subject)
    steps: tuple[Timeline, ...] = ()  # where those that are carried forward change their value

    @classmethod
    def by_subject(cls, timelines: tuple[Timeline, ...], values: FloatArray) -> "Predictors":
        """From predictors that do not change in time: (predictor, subject)."""

        def evaluate(times: Timeline) -> FloatArray:
            return values[:, times.subject]

        return cls(timelines, [evaluate(times) for times in timelines], (evaluate,), values)

    def __len__(self) -> int:
        return len(self.values[0])

    def followed_by(self, others: Sequence["Predictors"]) -> "Predictors":
        every = [self, *others]
        by_table = zip(*(part.values for part in every), strict=True)
        evaluators = tuple(evaluate for part in every for evaluate in part.evaluators)
        values = [np.vstack(parts) for parts in by_table]
        steps = tuple(times for part in every for times in part.steps)
        return replace(self, values=values, evaluators=evaluators, steps=steps)

    def at(self, times: Timeline) -> FloatArray:
        return np.vstack([evaluate(times) for evaluate in self.evaluators])


@dataclass(frozen=True)
class Readings:
    """One covariate's readings."""

    table: int  # among the timelines of `Predictors`
    series: Series
    values: FloatArray  # (row of the table,)


@dataclass(frozen=True)
class Structure:
    """How a covariate's model departs from the basic one. Each entry is a position of a predictor.

    In the basic model every predictor has a coefficient that drifts linearly in time, and all
    subjects have one covariance.
    """

    courses: tuple[int, ...] = ()  # baseline predictors whose coefficient is a spline in time
    variances: tuple[int, ...] = ()  # baseline predictors that the variances depend on
    left_out: tuple[int, ...] = ()


BASIC = Structure()


@dataclass(frozen=True)
class CovariateModel:
    """A covariate's fitted linear mixed model. It holds no subject's data.

    A reading is trend + scale × (fixed effects + a Gaussian process + measurement error).
    """

    fixed_effects: FixedEffects
    used: IntArray  # the predictors that the fixed effects have
    coefficients: FloatArray  # (column of the fixed effects,)
    covariance: Covariance
    variance_predictors: IntArray  # the baseline predictors that the variances depend on
    log_ratios: FloatArray  # (variance component, such a predictor)

    @property
    def trend(self) -> Trend:
        return self.fixed_effects.trend

    def given(
        self, table: int, values: FloatArray, predictors: Predictors, *, with_gradient: bool = False
    ) -> "Trajectories":
        """Condition on any subjects' readings: `values`, at the times of `table` in `predictors`.

        The result predicts, and has a gradient only if that is asked for.
        """
        timeline = predictors.timelines[table]
        series = Series.of(timeline, np.ones(predictors.baseline.shape[1]), self.trend.standardize)
        own_predictors = predictors.values[table][self.used]
        fixed = self.fixed_effects.evaluate(timeline.time, own_predictors, self.coefficients)
        residuals = series.average(self.trend.deviation(timeline.time, values) - fixed)
        covariates = _variance_covariates(predictors, self.variance_predictors)
        covariances = SubjectCovariances(self.covariance, self.log_ratios, covariates)
        design = np.empty((len(residuals), 0))
        if with_gradient:
            design = series.average(self.fixed_effects.design(timeline.time, own_predictors).T).T
        process = Process(series, np.ascontiguousarray(design), residuals, covariances)
        return Trajectories.at_visits(self, process, predictors)


def _variance_covariates(predictors: Predictors, chosen: IntArray) -> FloatArray:
    return predictors.baseline[chosen].T.clip(-_MOST_EXTREME, _MOST_EXTREME)


@dataclass(frozen=True)
class Trajectories:
    """The subjects' predicted paths of one covariate, to be evaluated at `times`."""

    model: CovariateModel
    process: Process
    predictors: Predictors
    times: Timeline
    predictors_at_times: FloatArray  # (used predictor, row)

    @classmethod
    def at_visits(
        cls, model: CovariateModel, process: Process, predictors: Predictors
    ) -> "Trajectories":
        """The paths, to be evaluated at the response's visits."""
        visits = predictors.timelines[0]
        return cls(model, process, predictors, visits, predictors.values[0][model.used])

    def at(self, times: Timeline) -> "Trajectories":
        """The same paths, to be evaluated at other times."""
        if times is self.times:
            return self
        predictors = self.predictors.at(times)[self.model.used]
        return replace(self, times=times, predictors_at_times=predictors)

    def take(self, rows: slice | BoolArray) -> "Trajectories":
        """The same paths, to be evaluated at some of their times."""
        times = Timeline(self.times.subject[rows], self.times.time[rows])
        return replace(self, times=times, predictors_at_times=self.predictors_at_times[:, rows])

    @cached_property
    def kriged(self) -> FloatArray:
        """The BLUP of the residual, on the model's standard scale: (row,)."""
        return krige(self.process, self.times)

    def predict(self) -> FloatArray:
        """The BLUP of the covariate, in its own unit: (row,)."""
        return self._in_own_unit(self.kriged)

    def predict_with_variance(self) -> tuple[FloatArray, FloatArray]:
        """`predict`, and the variance of its error if the model's parameters are right."""
        kriged, variance = krige_with_variance(self.process, self.times)
        return self._in_own_unit(kriged), variance * self.model.trend.scale**2

    def _in_own_unit(self, kriged: FloatArray) -> FloatArray:
        model = self.model
        time = self.times.time
        fixed = model.fixed_effects.evaluate(time, self.predictors_at_times, model.coefficients)
        return model.trend.mean(time) + model.trend.scale * (fixed + kriged)

    def gradient(self) -> FloatArray:
        """The derivatives of `predict` in the mixed model's parameters: (row, parameter)."""
        gradient = kriging_gradient(self.process, self.times)
        for rows in row_batches(len(gradient)):
            design = self.model.fixed_effects.design(
                self.times.time[rows], self.predictors_at_times[:, rows]
            )
            gradient[rows, : design.shape[1]] += design
        gradient *= self.model.trend.scale
        return gradient

    def as_predictors(self) -> Predictors:
        """This covariate's kriged residual, as a predictor when calibrating the others.

        Errors made at one sitting may be correlated. So where the covariate was measured at the
        time of another table's row, its estimated error is a second predictor. At the response's
        visits that one is always zero.
        """
        timelines = self.predictors.timelines
        evaluate = partial(_kriged_and_no_error, self.process)
        values = [evaluate(timeline) for timeline in timelines]
        for timeline, (kriged, error) in zip(timelines[1:], values[1:], strict=True):
            error += measurement_errors(self.process, timeline, kriged)[1]
        return Predictors(timelines, values, (evaluate,), self.predictors.baseline[:0])


def _kriged_and_no_error(process: Process, times: Timeline) -> FloatArray:
    return np.array([krige(process, times), np.zeros(len(times.time))])


def measurement_errors(
    process: Process, times: Timeline, kriged: FloatArray
) -> tuple[BoolArray, FloatArray]:
    """Which `times` have a reading, and its residual less the `kriged` one there, or else 0."""
    series = process.series
    if not len(series.time):
        return np.zeros(len(kriged), bool), np.zeros(len(kriged))
    time = series.standardize(times.time)
    row = series.position(times.subject, time).clip(max=len(series.time) - 1)
    has_reading = (series.subject[row] == times.subject) & (series.time[row] == time)
    return has_reading, has_reading * (process.residuals[row] - kriged)


def fit_covariate(
    readings: Readings,
    trend: Trend,
    predictors: Predictors,
    structure: Structure = BASIC,
    *,
    seed: int,
    tolerance: float,
    start: Covariance | None = None,
) -> tuple[Trajectories, MixedModelFit]:
    """Fit a covariate's linear mixed model.

    Parameters
    ----------
    readings
        The covariate's readings.
    trend
        Their mean in time and their spread, which standardize them.
    predictors
        What they are regressed on, besides time.
    structure
        How the model departs from the basic one.
    seed, tolerance, start
        As for `fit_mixed_model`.

    Returns
    -------
    The fitted subjects' trajectories, which hold the model, and the fit's scores and information.
    """
    series = readings.series
    time = predictors.timelines[readings.table].time
    is_used = np.asarray(predictors.values[readings.table].any(axis=1))
    is_used[list(structure.left_out)] = False
    used = np.flatnonzero(is_used)
    fixed_effects = FixedEffects(trend, np.flatnonzero(np.isin(used, structure.courses)))
    at_readings = predictors.values[readings.table][used]
    design = np.ascontiguousarray(series.average(fixed_effects.design(time, at_readings).T).T)

    # A predictor that hardly varies where it is fitted must not be trusted where it is used.
    at_visits = predictors.values[0][used]
    variance_ratio = np.mean(at_visits**2, axis=1) / np.mean(at_readings**2, axis=1).clip(1e-12)
    ridge = np.r_[
        np.full(len(trend.knots), _SPLINE_PRECISION),
        np.tile(_PREDICTOR_PRECISION * variance_ratio.clip(1), 2),
        np.full(len(fixed_effects.courses) * fixed_effects.n_bends, _BEND_PRECISION),
    ]
    variance_predictors = np.array(structure.variances, np.intp)
    fit = fit_mixed_model(
        series,
        series.average(trend.deviation(time, readings.values)),
        design,
        ridge,
        seed=seed,
        tolerance=tolerance,
        variance_covariates=_variance_covariates(predictors, variance_predictors),
        start=start,
    )
    covariances = fit.process.covariances
    model = CovariateModel(
        fixed_effects,
        used,
        fit.coefficients,
        covariances.common,
        variance_predictors,
        covariances.log_ratios,
    )
    return Trajectories.at_visits(model, fit.process, predictors), fit
