"""One clock's measurements, laid out in blocks of equal size for batched linear algebra."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from vcasync.core.timeline import Timeline, position
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, ranges

MAX_BLOCK = 32  # a longer series is cut up, so that the cost stays linear in its length
_BATCH_ENTRIES = 60_000  # of covariance matrices; fewer idle the threads, more slow long series
_WORTH_A_BATCH = 4_000  # entries of padding


@dataclass(frozen=True)
class Times:
    """Rescaled times, each with its tanh(t / 2), which is too slow to find again for every pair."""

    time: FloatArray
    lateness: FloatArray

    @classmethod
    def of(cls, time: FloatArray) -> "Times":
        return cls(time, np.tanh(time / 2))

    def take(self, places: IntArray, axis: int = 0) -> "Times":
        return Times(self.time.take(places, axis), self.lateness.take(places, axis))


class Triangle(NamedTuple):
    """A symmetric matrix packed as its entries on and above the diagonal."""

    row: IntArray  # (entry,)
    column: IntArray  # (entry,)
    place: IntArray  # (width, width): each element's entry

    def unpack(self, packed: FloatArray) -> FloatArray:
        return packed.take(self.place, axis=-1)

    def fold(self, matrices: FloatArray) -> FloatArray:
        """Each entry's sum over its one or two elements, of symmetric (block, width, width)."""
        entries = matrices.reshape(len(matrices), -1).take(
            self.row * len(self.place) + self.column, 1
        )
        return entries * np.where(self.row == self.column, 1.0, 2.0)


@cache
def _triangle(width: int) -> Triangle:
    row, column = np.triu_indices(width)
    place = np.empty((width, width), np.intp)
    place[row, column] = place[column, row] = np.arange(len(row))
    return Triangle(row, column, place)


@dataclass(frozen=True)
class Blocks:
    """Runs of consecutive rows, each within one subject, padded to one width."""

    blocks: IntArray  # (block,): which of the runs that were asked for
    rows: IntArray  # (block, width)
    real: BoolArray  # (block, width): False in the padding

    @property
    def triangle(self) -> Triangle:
        return _triangle(self.rows.shape[1])


def in_batches(start: IntArray, size: IntArray) -> Iterator[Blocks]:
    """The runs of `size` rows from `start`, grouped by size."""
    order = np.argsort(size.astype(np.uint8), kind="stable")
    sizes, counts = np.unique(size, return_counts=True)
    ends, begin = np.cumsum(counts), 0
    for width, end, wider in zip(sizes, ends, [*sizes[1:], np.inf], strict=False):
        if (end - begin) * (wider**2 - width**2) < _WORTH_A_BATCH:
            continue  # they are padded to the next width
        place = np.arange(width)
        for blocks in np.array_split(
            order[begin:end], 1 + (end - begin) * width**2 // _BATCH_ENTRIES
        ):
            last = size[blocks, None] - 1
            yield Blocks(blocks, start[blocks, None] + np.minimum(place, last), place <= last)
        begin = end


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

    @cached_property
    def times(self) -> Times:
        return Times.of(self.time)

    def average(self, values: FloatArray) -> FloatArray:
        """Values on the timeline's rows (the last axis), averaged over ties."""
        if values.shape[-1] == len(self.count):
            return values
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
        core, start = MAX_BLOCK // 2, self.first[subject]
        if len(long := np.flatnonzero(self.size[subject] > MAX_BLOCK)):
            subject = subject[long]
            place = (self.position(subject, time[long]) - start[long]) // core * core - core // 2
            start[long] += np.clip(place, 0, self.size[subject] - MAX_BLOCK)
        return start
