"""The response table's covariates, as predictors of the asynchronous ones.

Regression calibration must condition on every other covariate of the outcome regression, or a
part of Z's effect passes to them. A baseline covariate is known at the times of Z's readings. One
that changes in time is not, so it gets a mixed model of its own, and its BLUP is used. In a
hazard, where nothing may look ahead, it is carried forward instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vcasync.calibration.covariate import CovariateModel, Predictors, Readings, fit_covariate
from vcasync.calibration.mean import NEGLIGIBLE, Trend
from vcasync.calibration.series import Series
from vcasync.core.pieces import Pieces
from vcasync.core.timeline import Timeline, position
from vcasync.support.arrays import FloatArray, ranges

_TOLERANCE = 1.0  # log-likelihood; these fits only supply predictors

Columns = Mapping[int, FloatArray]  # covariates at the response's visits, each under a number


def _subject_means(visits: Timeline, values: FloatArray, n_subjects: int) -> FloatArray:
    count = np.bincount(visits.subject, minlength=n_subjects)
    return np.asarray(np.bincount(visits.subject, values, n_subjects) / count.clip(1))


@dataclass(frozen=True)
class BaselinePredictor:
    """A covariate that is the subject's own level plus `slope` × time, standardized.

    A baseline covariate has slope 0, and age has slope 1.
    """

    column: int
    slope: float
    centre: float
    spread: float

    def by_subject(self, visits: Timeline, columns: Columns, n_subjects: int) -> FloatArray:
        centred = columns[self.column] - self.slope * visits.time - self.centre
        return _subject_means(visits, centred, n_subjects) / self.spread


@dataclass(frozen=True)
class TimeVaryingPredictor:
    """A covariate that changes in time, which gives three predictors.

    Two are those of `Trajectories.as_predictors`. The third is the subject's mean, so that the
    relation to Z between subjects can differ from that within them.
    """

    column: int
    model: CovariateModel


@dataclass(frozen=True)
class CarriedPredictor:
    """A covariate of a hazard that changes in time: its value just before a time, standardized."""

    column: int
    centre: float
    spread: float

    def predictors(
        self, timelines: tuple[Timeline, ...], columns: Columns, pieces: Pieces
    ) -> Predictors:
        """The predictor on every timeline, the first of which has a row for each of `pieces`.

        A subject of the timelines may be only a stretch of one of the pieces' subjects. It then
        reads the pieces before that stretch, and never those after it.
        """
        first_rows, counts = timelines[0].runs()
        last_rows = first_rows + counts - 1
        stops = Timeline(pieces.subject, pieces.stop)

        def evaluate(times: Timeline) -> FloatArray:
            last = last_rows[times.subject]
            row = np.minimum(position(stops, pieces.subject[last], times.time, after=False), last)
            return np.asarray((columns[self.column][None, row] - self.centre) / self.spread)

        values = [evaluate(times) for times in timelines]
        # A window is integrated between the steps, from each subject's first piece on.
        changes = 1 + np.flatnonzero(np.diff(columns[self.column]))
        own_first_rows = np.searchsorted(pieces.subject, pieces.subject[last_rows])
        first, stop = np.searchsorted(changes, [own_first_rows, last_rows], side="right")
        subject = np.repeat(np.arange(len(last_rows)), stop - first)
        steps = Timeline(subject, pieces.start[changes[ranges(first, stop - first)]])
        return Predictors(timelines, values, (evaluate,), np.empty((0, len(last_rows))), (steps,))


@dataclass(frozen=True)
class SynchronousModel:
    """How the predictors follow from the response table's columns. It holds no subject's data."""

    baseline: tuple[BaselinePredictor, ...] = ()
    time_varying: tuple[TimeVaryingPredictor, ...] = ()
    carried: tuple[CarriedPredictor, ...] = ()

    @property
    def n_predictors(self) -> int:
        return len(self.baseline) + 3 * len(self.time_varying) + len(self.carried)

    def kriged_predictors(self) -> dict[int, TimeVaryingPredictor]:
        """The time-varying covariates, by the position of their BLUP among the predictors."""
        return {len(self.baseline) + 3 * k: one for k, one in enumerate(self.time_varying)}

    def predictors(
        self,
        timelines: tuple[Timeline, ...],
        columns: Columns,
        n_subjects: int,
        pieces: Pieces | None = None,
    ) -> Predictors:
        """The predictors on every timeline, the first of which is that of the `columns`."""
        visits = timelines[0] if pieces is None else Timeline(timelines[0].subject, pieces.middle)
        levels = [one.by_subject(visits, columns, n_subjects) for one in self.baseline]
        baseline = Predictors.by_subject(timelines, np.reshape(levels, (len(levels), n_subjects)))
        more = []
        for one in self.time_varying:
            values = columns[one.column]
            deviation = one.model.trend.deviation(visits.time, values)
            mean = _subject_means(visits, deviation, n_subjects)
            more.append(one.model.given(0, values, baseline).as_predictors())
            more.append(Predictors.by_subject(timelines, mean[None]))
        for carried in self.carried:
            assert pieces is not None
            more.append(carried.predictors(timelines, columns, pieces))
        return baseline.followed_by(more)


def common_slope(visits: Timeline, values: FloatArray, n_subjects: int) -> float | None:
    """The slope b, if values = the subject's own level + b × time; otherwise None."""
    values = values - values.mean()
    time = visits.time - visits.time.mean()
    change = values - _subject_means(visits, values, n_subjects)[visits.subject]
    elapsed = time - _subject_means(visits, time, n_subjects)[visits.subject]
    is_followed = elapsed.std() > NEGLIGIBLE * time.std()
    slope = float(change @ elapsed / (elapsed @ elapsed)) if is_followed else 0.0
    if np.abs(change - slope * elapsed).max() > NEGLIGIBLE * values.std():
        return None
    return slope


def fit_synchronous(
    visits: Timeline, columns: Columns, weights: FloatArray, seed: int, pieces: Pieces | None = None
) -> SynchronousModel:
    """Sort the columns into baseline and time-varying ones, and fit a model to each of the latter.

    A column that is constant, or a function of time alone, says nothing of a subject and is left
    out.

    Parameters
    ----------
    visits
        The response's rows.
    columns
        The covariates at those rows.
    weights
        Each subject's sampling weight.
    seed
        As for `fit_mixed_model`.
    pieces
        Given if the rows are pieces of follow-up. The time-varying columns then get no model.
    """
    n_subjects = len(weights)
    baseline = []
    changing = []
    for column, values in columns.items():
        if np.ptp(values) == 0:
            continue
        slope = common_slope(visits, values, n_subjects)
        if slope is None:
            changing.append(column)
            continue
        raw = values - slope * visits.time
        levels = _subject_means(visits, raw - raw.mean(), n_subjects)
        centre = float(np.average(levels, weights=weights))
        spread = float(np.average((levels - centre) ** 2, weights=weights)) ** 0.5
        if spread > NEGLIGIBLE * values.std():
            baseline.append(BaselinePredictor(column, slope, raw.mean() + centre, spread))

    if pieces is not None:
        carried = [
            CarriedPredictor(column, float(columns[column].mean()), float(columns[column].std()))
            for column in changing
            if column not in pieces.copies
        ]
        return SynchronousModel(tuple(baseline), carried=tuple(carried))
    predictors = SynchronousModel(tuple(baseline)).predictors((visits,), columns, n_subjects)
    series = Series.of(visits, weights)
    time_varying = []
    for column in changing:
        trend = Trend.fit(series, columns[column])
        if trend.scale:
            readings = Readings(0, series, columns[column])
            paths, _ = fit_covariate(readings, trend, predictors, seed=seed, tolerance=_TOLERANCE)
            time_varying.append(TimeVaryingPredictor(column, paths.model))
    return SynchronousModel(tuple(baseline), tuple(time_varying))
