"""One table's readings, laid out in blocks of equal size for batched linear algebra.

A block is a run of one subject's consecutive readings: nearly always all of them. Each has a small
covariance matrix, and NumPy factors thousands of those in one call if they have the same size.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from vcasync.core.timeline import Timeline, position
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, ranges

MAX_BLOCK = 32  # readings; a longer series is cut up, so that the cost stays linear in its length
_BATCH_ENTRIES = 60_000  # of covariance matrices; fewer idle the threads, more slow long series
_WORTH_A_BATCH = 4_000  # entries of padding, below which blocks join those of the next size


@dataclass(frozen=True)
class StandardTime:
    """The scale on which the fitted readings' times have mean 0 and standard deviation 1."""

    origin: float
    unit: float

    def __call__(self, time: FloatArray) -> FloatArray:
        return (time - self.origin) / self.unit


@dataclass(frozen=True)
class Times:
    """Standardized times, each with tanh(t / 2), the covariate of the serial variance.

    That function is too slow to evaluate again for every pair of times.
    """

    time: FloatArray
    growth_covariate: FloatArray

    @classmethod
    def of(cls, time: FloatArray) -> "Times":
        return cls(time, np.tanh(time / 2))

    def take(self, places: IntArray, axis: int = 0) -> "Times":
        return Times(self.time.take(places, axis), self.growth_covariate.take(places, axis))


class Triangle(NamedTuple):
    """How a symmetric matrix is packed as its entries on and above the diagonal."""

    row: IntArray  # (entry,)
    column: IntArray  # (entry,)
    place: IntArray  # (width, width): each element's entry

    def unpack(self, packed: FloatArray) -> FloatArray:
        """From (..., entry) to (..., width, width)."""
        return packed.take(self.place, axis=-1)

    def fold(self, matrices: FloatArray) -> FloatArray:
        """Pack symmetric (block, width, width) matrices, doubling the entries off the diagonal.

        The dot product of a folded A with a packed B is then the trace of AB.
        """
        flat_index = self.row * len(self.place) + self.column
        entries = matrices.reshape(len(matrices), -1).take(flat_index, 1)
        return entries * np.where(self.row == self.column, 1.0, 2.0)


@cache
def _triangle(width: int) -> Triangle:
    row, column = np.triu_indices(width)
    place = np.empty((width, width), np.intp)
    place[row, column] = np.arange(len(row))
    place[column, row] = np.arange(len(row))
    return Triangle(row, column, place)


@dataclass(frozen=True)
class Blocks:
    """A batch of blocks, padded to one width."""

    blocks: IntArray  # (block,): which of the runs that were asked for
    rows: IntArray  # (block, width): rows of the series; the padding repeats the last
    real: BoolArray  # (block, width): False in the padding

    @property
    def triangle(self) -> Triangle:
        return _triangle(self.rows.shape[1])


def in_batches(start: IntArray, size: IntArray) -> Iterator[Blocks]:
    """Group by size the runs that have `size` rows from row `start`."""
    order = np.argsort(size.astype(np.uint8), kind="stable")
    widths, counts = np.unique(size, return_counts=True)
    next_widths = [*widths[1:], np.inf]
    begin = 0
    for width, end, next_width in zip(widths, np.cumsum(counts), next_widths, strict=False):
        n_blocks = end - begin
        if n_blocks * (next_width**2 - width**2) < _WORTH_A_BATCH:
            continue  # they are padded to the next width
        place = np.arange(width)
        n_batches = 1 + n_blocks * width**2 // _BATCH_ENTRIES
        for blocks in np.array_split(order[begin:end], n_batches):
            last = size[blocks, None] - 1
            yield Blocks(blocks, start[blocks, None] + np.minimum(place, last), place <= last)
        begin = end


@dataclass(frozen=True)
class Series:
    """The distinct times at which each subject was measured.

    Readings that share a subject and a time are averaged into one row. Kept apart, one repeated
    row would be proof that there is no measurement error at all.
    """

    subject: IntArray  # (row,)
    time: FloatArray  # (row,), standardized
    count: IntArray  # (row,): how many readings the row averages
    first: IntArray  # (subject,): the subject's first row
    size: IntArray  # (subject,): the subject's number of rows, possibly none
    weights: FloatArray  # (subject,): sampling weights
    standardize: StandardTime

    @classmethod
    def of(
        cls, timeline: Timeline, weights: FloatArray, standardize: StandardTime | None = None
    ) -> "Series":
        """The series of these readings, on a fitted model's scale of time or else on their own."""
        is_new = np.ones(len(timeline.time), bool)
        is_new[1:] = (np.diff(timeline.subject) != 0) | (np.diff(timeline.time) != 0)
        rows = np.flatnonzero(is_new)
        subject = timeline.subject[rows]
        time = timeline.time[rows]
        if standardize is None:
            origin = float(np.average(time, weights=weights[subject]))
            variance = float(np.average((time - origin) ** 2, weights=weights[subject]))
            standardize = StandardTime(origin, variance**0.5 or 1.0)
        size = np.bincount(subject, minlength=len(weights))
        count = np.diff(rows, append=len(timeline.time))
        return cls(
            subject, standardize(time), count, np.cumsum(size) - size, size, weights, standardize
        )

    @cached_property
    def times(self) -> Times:
        return Times.of(self.time)

    def average(self, values: FloatArray) -> FloatArray:
        """From values at the readings, on the last axis, to their means in each row."""
        if values.shape[-1] == len(self.count):
            return values
        sums: FloatArray = np.add.reduceat(values, np.cumsum(self.count) - self.count, axis=-1)
        return sums / self.count

    def blocks(self) -> tuple[IntArray, IntArray, FloatArray]:
        """Disjoint blocks that cover every row: their first rows, sizes and weights.

        The blocks of a long series share the subject's weight, since they share its level.
        """
        n_blocks = (self.size + MAX_BLOCK - 1) // MAX_BLOCK
        subject = np.repeat(np.arange(len(n_blocks)), n_blocks)
        block = ranges(np.zeros_like(n_blocks), n_blocks)
        low = block * self.size[subject] // n_blocks[subject]
        high = (block + 1) * self.size[subject] // n_blocks[subject]
        return self.first[subject] + low, high - low, self.weights[subject] / n_blocks[subject]

    def position(self, subject: IntArray, time: FloatArray) -> IntArray:
        """The first row that is not before each subject and standardized time."""
        return position(Timeline(self.subject, self.time), subject, time, after=False)

    def window(self, subject: IntArray, time: FloatArray) -> IntArray:
        """The first row of the block that predicts each subject and standardized time.

        The block is all of the subject's rows or, in a long series, `MAX_BLOCK` around the time.
        """
        start = self.first[subject]
        long = np.flatnonzero(self.size[subject] > MAX_BLOCK)
        if len(long):
            subject = subject[long]
            # Blocks start at every `stride` rows, so that many times share one.
            stride = MAX_BLOCK // 2
            place = self.position(subject, time[long]) - start[long]
            offset = place // stride * stride - stride // 2
            start[long] += np.clip(offset, 0, self.size[subject] - MAX_BLOCK)
        return start
