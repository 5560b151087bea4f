"""What the response's clock says about a subject, at the times of every clock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vcasync.calibration.covariate import NEGLIGIBLE, Covariate, Known, Trend
from vcasync.calibration.series import Series
from vcasync.core.design import Clock
from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray

_TOLERANCE = 1.0  # log-likelihood; these fits only supply predictors


def _subject_means(timeline: Timeline, values: FloatArray, n_subjects: int) -> FloatArray:
    count = np.bincount(timeline.subject, minlength=n_subjects)
    return np.asarray(np.bincount(timeline.subject, values, n_subjects) / count.clip(1))


def _baseline_part(clock: Clock, values: FloatArray, n_subjects: int) -> FloatArray | None:
    """Each subject's b, if values = b + slope × time with one slope for all; otherwise None.

    A baseline covariate has slope 0, and age has slope 1.
    """
    values, time = values - values.mean(), clock.time - clock.time.mean()
    level, when = (_subject_means(clock.timeline, v, n_subjects) for v in (values, time))
    change, elapsed = values - level[clock.subject], time - when[clock.subject]
    moves = elapsed.std() > NEGLIGIBLE * time.std()
    slope = change @ elapsed / (elapsed @ elapsed) if moves else 0.0
    if np.abs(change - slope * elapsed).max() > NEGLIGIBLE * values.std():
        return None
    return np.asarray(level - slope * when)


def known_on_clocks(clocks: Sequence[Clock], weights: FloatArray, seed: int, quick: bool) -> Known:
    """The response clock's covariates, as predictors of the asynchronous ones.

    Of a covariate that changes in time, the subject's mean is a predictor too, so that the
    relation between subjects can differ from that within them.
    """
    home, n = clocks[0], len(weights)
    columns, moving = [], []
    for values in home.values:
        if np.ptp(values) == 0:
            continue
        part = _baseline_part(home, values, n)
        if part is None:
            moving.append(values)
            continue
        part -= np.average(part, weights=weights)
        spread = np.sqrt(np.average(part**2, weights=weights))
        if spread > NEGLIGIBLE * values.std():
            columns.append(part / spread)
    timelines = tuple(clock.timeline for clock in clocks)
    baseline = Known.by_subject(timelines, np.reshape(columns, (-1, n)))

    series, more = Series.of(home.timeline, weights), []
    for values in moving:
        trend = Trend.fit(series, values)
        if trend.scale:
            model = Covariate.fit(
                trend, values, 0, baseline, seed=seed, tolerance=_TOLERANCE, quick=quick
            )
            # Only its kriging is read, and the rest is most of its memory.
            unread = np.empty((0, 0))
            model = replace(
                model, process=replace(model.process, predictors=unread, influence=unread)
            )
            mean = _subject_means(home.timeline, trend.deviation(home.time, values), n)
            more += [model.as_known(timelines), Known.by_subject(timelines, mean[None])]
    return baseline.joined(more)
