"""Carrying values from another clock to the response's times."""

import numpy as np

from vcasync.smoothing.design import Timeline
from vcasync.support.arrays import FloatArray


def carry(values: FloatArray, source: Timeline, target: Timeline) -> FloatArray:
    """Interpolate `values` (column, source row) within each subject: (column, target row).

    Values at one time are averaged. Beyond a subject's first or last time the nearest value
    holds, and a subject with none gets NaN.
    """
    if not len(source.time):
        return np.full((len(values), len(target.time)), np.nan)
    # Complex numbers sort by their real part, and then by their imaginary part.
    keys = source.subject + 1j * source.time
    first = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    means = np.add.reduceat(values, first, axis=1) / np.diff(first, append=len(keys))
    subject, time = source.subject[first], source.time[first]

    start = np.searchsorted(subject, target.subject, side="left")
    last = np.searchsorted(subject, target.subject, side="right") - 1
    following = np.searchsorted(keys[first], target.subject + 1j * target.time, side="right")
    before = np.minimum(np.maximum(following - 1, start), last)
    after = np.minimum(following, last)
    gap = time[after] - time[before]
    share = np.divide(target.time - time[before], gap, out=np.zeros(len(gap)), where=gap > 0)
    carried = means[:, before] + share * (means[:, after] - means[:, before])
    return np.where(start <= last, carried, np.nan)
