"""One clock's measurements, laid out in blocks of equal size for batched linear algebra."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vcasync.support.arrays import BoolArray, FloatArray, IntArray, batches, ranges
from vcasync.support.timeline import Timeline, position

MAX_BLOCK = 32  # a longer series is cut up, so that the cost stays linear in its length
_WIDTHS = np.array([1, 2, 4, 6, 8, 11, 15, 20, 26, MAX_BLOCK])
_BATCH_ENTRIES = 8_000  # of covariance matrices; small enough for the cache


@dataclass(frozen=True)
class Blocks:
    """Runs of consecutive rows, each within one subject, padded to one width."""

    blocks: IntArray  # (block,): which of the runs that were asked for
    rows: IntArray  # (block, width)
    real: BoolArray  # (block, width): False in the padding


def in_batches(start: IntArray, size: IntArray) -> Iterator[Blocks]:
    """The runs of `size` rows from `start`, grouped by size."""
    widths = _WIDTHS[np.searchsorted(_WIDTHS, size)]
    for width in np.unique(widths):
        members, place = np.flatnonzero(widths == width), np.arange(width)
        for part in batches(np.full(len(members), width**2), _BATCH_ENTRIES):
            blocks = members[part]
            last = size[blocks, None] - 1
            yield Blocks(blocks, start[blocks, None] + np.minimum(place, last), place <= last)


@dataclass(frozen=True)
class Series:
    """The distinct times at which each subject was measured, on a scale without units.

    Measurements that share a subject and a time are averaged. Kept apart, one repeated row
    would be proof that there is no measurement error at all.
    """

    subject: IntArray  # (row,)
    time: FloatArray  # (row,): mean 0 and standard deviation 1
    count: IntArray  # (row,): how many measurements the row averages
    first: IntArray  # (subject,): the subject's first row
    size: IntArray  # (subject,): the subject's number of rows, possibly none
    weights: FloatArray  # (subject,)
    origin: float
    unit: float

    @classmethod
    def of(cls, timeline: Timeline, weights: FloatArray) -> "Series":
        is_new = (np.diff(timeline.subject) != 0) | (np.diff(timeline.time) != 0)
        rows = np.flatnonzero(np.r_[True, is_new])
        subject, time = timeline.subject[rows], timeline.time[rows]
        origin = float(np.average(time, weights=weights[subject]))
        unit = float(np.average((time - origin) ** 2, weights=weights[subject])) ** 0.5 or 1.0
        size = np.bincount(subject, minlength=len(weights))
        count = np.diff(np.r_[rows, len(timeline.time)])
        first = np.cumsum(size) - size
        return cls(subject, (time - origin) / unit, count, first, size, weights, origin, unit)

    def average(self, values: FloatArray) -> FloatArray:
        """Values on the timeline's rows (the last axis), averaged over ties."""
        sums: FloatArray = np.add.reduceat(values, np.cumsum(self.count) - self.count, axis=-1)
        return sums / self.count

    def rescale(self, time: FloatArray) -> FloatArray:
        return (time - self.origin) / self.unit

    def blocks(self) -> tuple[IntArray, IntArray, FloatArray]:
        """Disjoint runs that cover every row: their first rows, sizes and weights.

        The runs of a long series share the subject's weight, since they share its level.
        """
        pieces = -(-self.size // MAX_BLOCK)
        subject = np.repeat(np.arange(len(pieces)), pieces)
        piece = ranges(np.zeros_like(pieces), pieces)
        low, high = ((piece + end) * self.size[subject] // pieces[subject] for end in (0, 1))
        return self.first[subject] + low, high - low, self.weights[subject] / pieces[subject]

    def position(self, subject: IntArray, time: FloatArray) -> IntArray:
        """The first row that is not before each subject and rescaled time."""
        return position(Timeline(self.subject, self.time), subject, time, after=False)

    def window(self, subject: IntArray, time: FloatArray) -> IntArray:
        """The first of the rows that predict each time: all the subject's, or those around it."""
        core = MAX_BLOCK // 2
        place = (self.position(subject, time) - self.first[subject]) // core * core - core // 2
        last = np.maximum(self.size[subject] - MAX_BLOCK, 0)
        return np.asarray(self.first[subject] + np.clip(place, 0, last))
