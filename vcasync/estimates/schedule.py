"""The times of a visit schedule, at which tables and figures show a curve by default."""

import numpy as np

from vcasync.estimates.estimate import Estimate
from vcasync.support.arrays import FloatArray

_BINS = 150  # of the histogram of the visits
_SMALLEST_WAVE = 8  # visits
_WIDEST_WAVE = 0.15  # of the visits' range
_ON_SCHEDULE = 0.75  # the share of visits, at least, that are in waves if there is a schedule
_MOST_BUSY = 0.6  # the share of the bins, at most, that those waves fill


def _waves(visits: FloatArray) -> FloatArray:
    """The centre of each wave in a (time, count; bin) histogram; none if visits are irregular.

    A wave is a short run of bins that each hold at least half of the average count.
    """
    time, count = visits
    width = np.ptp(time) / _BINS
    busy = np.flatnonzero(count >= 0.5 * count.sum() / _BINS)
    runs = np.split(busy, np.flatnonzero(np.diff(time[busy]) > 2 * width) + 1)
    waves = [
        run
        for run in runs
        if count[run].sum() >= _SMALLEST_WAVE and np.ptp(time[run]) <= _WIDEST_WAVE * np.ptp(time)
    ]
    n_on_schedule = sum(count[run].sum() for run in waves)
    if n_on_schedule < _ON_SCHEDULE * count.sum() or len(busy) > _MOST_BUSY * _BINS:
        return np.zeros(0)
    decimals = -int(np.floor(np.log10(3 * width)))
    centres = []
    for run in waves:
        centre = np.average(time[run], weights=count[run])
        centres.append(time[run[0]] if len(run) == 1 else np.round(centre, decimals))
    return np.unique(centres)


def visit_times(estimate: Estimate) -> FloatArray:
    """The scheduled times within the grid that have an estimate; none if there is no schedule."""
    if estimate.schedule is not None:
        times = estimate.schedule
    elif estimate.visits is not None and estimate.visits.shape[1] > 1:
        times = _waves(estimate.visits)
    else:
        return np.zeros(0)
    first, last = estimate.time[[0, -1]]
    near_grid = 0.01 * (last - first)
    times = np.unique(
        times[(times >= first - near_grid) & (times <= last + near_grid)].clip(first, last)
    )
    has_estimate = np.isfinite(estimate.at(times).curves().estimate).any(axis=1)
    return np.asarray(times[has_estimate])


def spread_over(times: FloatArray, shares: FloatArray) -> FloatArray:
    """Those of the increasing `times` that are nearest to these `shares` of the way through them.

    No time is taken twice, so there are as many as were asked for unless `times` has fewer.
    """
    left = list(times)
    chosen = []
    for target in times[0] + np.ptp(times) * shares:
        if left:
            chosen.append(left.pop(int(np.argmin(np.abs(np.array(left) - target)))))
    return np.sort(chosen)
