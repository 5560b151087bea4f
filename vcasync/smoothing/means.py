"""Nadaraya–Watson means."""

import numpy as np

from vcasync.smoothing.kernels import KERNELS, Kernel
from vcasync.smoothing.neighbours import window_sums
from vcasync.smoothing.nodes import EXACT_TIMES, NODES_PER_BANDWIDTH, Interpolation, thin_out
from vcasync.support.arrays import FloatArray
from vcasync.support.timeline import Timeline


def local_means(
    time: FloatArray,
    values: FloatArray,
    width: float | FloatArray,
    kernel: Kernel = KERNELS["epanechnikov"],
    weights: FloatArray | None = None,
) -> FloatArray:
    """The kernel-weighted mean over all rows, at each row's time: (quantity, row).

    `width` is one bandwidth, or one for each row.
    """
    distinct, first, index = np.unique(time, return_index=True, return_inverse=True)
    mass = np.ones(len(time)) if weights is None else weights
    level = values.mean(axis=1, keepdims=True)
    totals = np.array([np.bincount(index, mass * row) for row in (1.0, *(values - level))], float)
    widths = np.broadcast_to(width, time.shape)[first]
    nodes = distinct
    if kernel.polynomial is None and len(distinct) > EXACT_TIMES:
        nodes = thin_out(distinct, widths.min() / NODES_PER_BANDWIDTH)
    sums = window_sums(
        Timeline(np.zeros(len(distinct), np.intp), distinct),
        totals,
        Timeline(np.zeros(len(nodes), np.intp), nodes),
        np.interp(nodes, distinct, widths),
        kernel,
    )
    means = sums[1:] / sums[0]
    if len(nodes) < len(distinct):
        means = Interpolation.between(nodes, distinct)(means)
    return np.asarray(level + means[:, index])
