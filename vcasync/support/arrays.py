"""Array types and index arithmetic."""

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]


def ranges(start: IntArray, count: IntArray) -> IntArray:
    """The runs ``start[i], ..., start[i] + count[i] - 1``, end to end."""
    ends = np.cumsum(count)
    index = np.repeat(start - (ends - count), count)
    index += np.arange(len(index))
    return index


def batches(cost: IntArray | FloatArray, budget: float) -> list[slice]:
    """Consecutive slices that each cost about `budget`, and hold at least one item."""
    if not len(cost):
        return []
    batch = (np.cumsum(cost) - cost) // budget
    edges = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), len(cost)]
    return [slice(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]


def sum_runs(values: FloatArray, bounds: IntArray) -> FloatArray:
    """Sum the last axis over each run ``bounds[i]:bounds[i + 1]``; an empty run gives zero."""
    sums = np.zeros((*values.shape[:-1], len(bounds) - 1))
    filled = np.flatnonzero(np.diff(bounds))
    if len(filled):
        sums[..., filled] = np.add.reduceat(values, bounds[filled], axis=-1)
    return sums
