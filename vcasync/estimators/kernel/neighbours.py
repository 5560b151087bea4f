"""Kernel-weighted sums and means over the visits near each visit."""

from math import comb

import numpy as np

from vcasync.core.timeline import Timeline, position
from vcasync.estimators.kernel.kernels import KERNELS, Kernel
from vcasync.estimators.kernel.nodes import (
    EXACT_TIMES,
    NODES_PER_BANDWIDTH,
    Interpolation,
    thin_out,
)
from vcasync.support.arrays import FloatArray, IntArray, batches, ranges

_LISTED_PER_VISIT = 12  # past this many neighbours a visit, prefix sums beat listing them
_BATCH = 2**18

Span = tuple[IntArray, IntArray]


def within(source: Timeline, query: Timeline, radius: FloatArray) -> Span:
    """The first and one past the last row of `source` within `radius` of each query row."""
    return (
        position(source, query.subject, query.time - radius, after=False),
        position(source, query.subject, query.time + radius, after=True),
    )


def window_sums(
    source: Timeline,
    values: FloatArray,
    query: Timeline,
    width: FloatArray,
    kernel: Kernel,
    span: Span,
) -> FloatArray:
    """Σ K((S − T) / width) values(S) over the subject's rows S, for each query row T.

    Parameters
    ----------
    source : Timeline
        The visits S that are summed over.
    values : (quantity, source row) array
        What is summed.
    query : Timeline
        The visits T.
    width : (query row,) array
        The bandwidth at each of them.
    kernel : Kernel
        The kernel K.
    span : Span
        The source rows `within` the kernel's radius of each query row.

    Returns
    -------
    (quantity, query row) array
    """
    start, stop = span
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
    `polynomial` is the kernel's, and `start` and `stop` are the span.
    """
    middle = position(source, query.subject, query.time, after=False)
    length = 5 * width.max()
    origin = source.time.min()
    in_first = np.abs((query.time - origin) / length % 1 - 0.5) <= 0.25
    sums = np.zeros((len(values), len(start)))
    running = np.zeros((len(values), len(source.time) + 1))
    for stagger, rows in ((0.0, np.flatnonzero(in_first)), (0.5, np.flatnonzero(~in_first))):
        source_at = ((source.time - origin) / length + stagger) % 1 - 0.5
        query_at = ((query.time[rows] - origin) / length + stagger) % 1 - 0.5
        for power in range(len(polynomial)):
            np.cumsum(values * source_at**power, axis=1, out=running[:, 1:])
            # The kernel is a polynomial in |S − T|, so the two sides are summed apart.
            for sign, first, last in ((-1, start, middle), (1, middle, stop)):
                scale = sign * length / width[rows]
                share = sum(
                    polynomial[k] * comb(k, power) * scale**k * (-query_at) ** (k - power)
                    for k in range(power, len(polynomial))
                )
                sums[:, rows] += share * (running[:, last[rows]] - running[:, first[rows]])
    return sums


def local_means(
    time: FloatArray,
    values: FloatArray,
    width: float | FloatArray,
    kernel: Kernel = KERNELS["epanechnikov"],
    weights: FloatArray | None = None,
) -> FloatArray:
    """The Nadaraya–Watson mean over all subjects' rows, at each row's time: (quantity, row).

    Parameters
    ----------
    time : (row,) array
        The rows' times, in any order.
    values : (quantity, row) array
        What is averaged.
    width : float or (row,) array
        The bandwidth.
    kernel : Kernel
        The kernel.
    weights : (row,) array, optional
        Sampling weights.
    """
    distinct, first, index = np.unique(time, return_index=True, return_inverse=True)
    mass = np.ones(len(time)) if weights is None else weights
    level = values.mean(axis=1, keepdims=True)
    totals = np.array([np.bincount(index, mass * row) for row in (1.0, *(values - level))], float)
    widths = np.broadcast_to(width, time.shape)[first]
    nodes = distinct
    if kernel.polynomial is None and len(distinct) > EXACT_TIMES:
        nodes = thin_out(distinct, widths.min() / NODES_PER_BANDWIDTH)
    # All rows are pooled, as if they were one subject's.
    source = Timeline(np.zeros(len(distinct), np.intp), distinct)
    query = Timeline(np.zeros(len(nodes), np.intp), nodes)
    widths = np.interp(nodes, distinct, widths)
    span = within(source, query, kernel.radius * widths)
    sums = window_sums(source, totals, query, widths, kernel, span)
    means = sums[1:] / sums[0]
    if len(nodes) < len(distinct):
        means = Interpolation.between(nodes, distinct)(means)
    return np.asarray(level + means[:, index])
