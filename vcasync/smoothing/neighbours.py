"""For each visit, the same subject's nearby visits on another clock."""

from math import comb

import numpy as np

from vcasync.smoothing.kernels import Kernel
from vcasync.support.arrays import FloatArray, IntArray, batches, ranges
from vcasync.support.timeline import Timeline, position

_LISTED_PER_VISIT = 12  # past this many neighbours a visit, prefix sums beat listing them
_BATCH = 2**18


def within(source: Timeline, query: Timeline, reach: FloatArray) -> tuple[IntArray, IntArray]:
    """The first and one past the last row of `source` within `reach` of each query row."""
    return (
        position(source, query.subject, query.time - reach, after=False),
        position(source, query.subject, query.time + reach, after=True),
    )


def window_sums(
    source: Timeline, values: FloatArray, query: Timeline, width: FloatArray, kernel: Kernel
) -> FloatArray:
    """Σ K((S − T) / width) values(S) over the subject's rows S, for each query row T.

    `values` is (quantity, source row) and the result is (quantity, query row).
    """
    start, stop = within(source, query, kernel.reach * width)
    count = stop - start
    if kernel.polynomial and count.sum() > _LISTED_PER_VISIT * (len(count) + len(source.time)):
        return _prefix_sums(source, values, query, width, kernel.polynomial, start, stop)
    sums = np.empty((len(values), len(count)))
    for part in batches(count + 1, _BATCH):
        size = part.stop - part.start
        owner = np.repeat(np.arange(size), count[part])
        rows = ranges(start[part], count[part])
        weight = kernel((source.time[rows] - query.time[part][owner]) / width[part][owner])
        for total, quantity in zip(sums, values, strict=True):
            total[part] = np.bincount(owner, weight * quantity[rows], size)
    return sums


def _prefix_sums(
    source: Timeline,
    values: FloatArray,
    query: Timeline,
    width: FloatArray,
    polynomial: tuple[float, ...],
    start: IntArray,
    stop: IntArray,
) -> FloatArray:
    """`window_sums` in linear time, by expanding the kernel in powers of S.

    Powers of raw times would cancel catastrophically, so time is measured from the middle of
    a bin five bandwidths long. Of two staggered sets of bins, one holds each window whole.
    """
    middle = position(source, query.subject, query.time, after=False)
    length, origin = 5 * width.max(), source.time.min()
    in_first = np.abs((query.time - origin) / length % 1 - 0.5) <= 0.25
    sums = np.zeros((len(values), len(start)))
    running = np.zeros((len(values), len(source.time) + 1))
    for stagger, rows in ((0.0, np.flatnonzero(in_first)), (0.5, np.flatnonzero(~in_first))):
        source_at = ((source.time - origin) / length + stagger) % 1 - 0.5
        query_at = ((query.time[rows] - origin) / length + stagger) % 1 - 0.5
        for power in range(len(polynomial)):
            np.cumsum(values * source_at**power, axis=1, out=running[:, 1:])
            for sign, first, last in ((-1, start, middle), (1, middle, stop)):
                scale = sign * length / width[rows]
                share = sum(
                    polynomial[k] * comb(k, power) * scale**k * (-query_at) ** (k - power)
                    for k in range(power, len(polynomial))
                )
                sums[:, rows] += share * (running[:, last[rows]] - running[:, first[rows]])
    return sums
