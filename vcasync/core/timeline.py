"""Who was seen when on one clock, and how another clock's times fall among those visits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcasync.support.arrays import FloatArray, IntArray, ranges, sorted_with_order


@dataclass(frozen=True)
class Timeline:
    """Visits, sorted by subject and then by time."""

    subject: IntArray  # (row,)
    time: FloatArray  # (row,)

    @cached_property
    def by_time(self) -> tuple[IntArray, FloatArray, IntArray]:
        """The rows in order of time, with their times and subjects."""
        times, order = sorted_with_order(self.time)
        return order, times, self.subject[order]

    def runs(self) -> tuple[IntArray, IntArray]:
        """The first row of each subject who has any, and their number of rows."""
        first = np.flatnonzero(np.diff(self.subject, prepend=-1))
        return first, np.diff(first, append=len(self.subject))

    def of(self, subjects: IntArray) -> "Timeline":
        """The visits of only `subjects`, who are distinct and in order."""
        start, stop = np.searchsorted(self.subject, [subjects, subjects + 1])
        rows = ranges(start, stop - start)
        return Timeline(self.subject[rows], self.time[rows])


def position(source: Timeline, subject: IntArray, time: FloatArray, *, after: bool) -> IntArray:
    """Where each (subject, time) would be inserted among the rows of `source`.

    This is `np.searchsorted` by subject and then by time. A time that `source` already has goes
    before those rows, or `after` them.
    """
    # Complex numbers sort by their real part and then their imaginary part, without rounding.
    return np.searchsorted(
        source.subject + 1j * source.time, subject + 1j * time, side="right" if after else "left"
    )


def interpolate(values: FloatArray, source: Timeline, target: Timeline) -> FloatArray:
    """Interpolate `values` (column, source row) linearly within subject: (column, target row).

    Values at one time are averaged. Beyond a subject's first or last time the nearest value
    holds, and a subject with none gets NaN.
    """
    if not len(source.time):
        return np.full((len(values), len(target.time)), np.nan)
    keys = source.subject + 1j * source.time
    first = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    means = np.add.reduceat(values, first, axis=1) / np.diff(first, append=len(keys))
    subject = source.subject[first]
    time = source.time[first]

    # Each target lies between the rows `before` and `after`, kept within its subject's own rows.
    start = np.searchsorted(subject, target.subject, side="left")
    last = np.searchsorted(subject, target.subject, side="right") - 1
    following = position(Timeline(subject, time), target.subject, target.time, after=True)
    before = np.minimum(np.maximum(following - 1, start), last)
    after = np.minimum(following, last)
    gap = time[after] - time[before]
    share = np.divide(target.time - time[before], gap, out=np.zeros(len(gap)), where=gap > 0)
    between = means[:, before] + share * (means[:, after] - means[:, before])
    return np.where(start <= last, between, np.nan)
