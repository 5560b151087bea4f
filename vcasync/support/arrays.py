"""Array types and index arithmetic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]
Arrays = Mapping[str, tuple[tuple[str, ...], Any]]  # name -> (dimensions, values)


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
    batch = (np.cumsum(cost, dtype=np.float64) - cost.astype(np.float64)) // budget
    edges = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), len(cost)]
    return [slice(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]


def row_batches(n_rows: int, size: int = 2**14) -> list[slice]:
    """Consecutive slices, so that work on a tall matrix needs no copy of the whole."""
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def sum_runs(values: FloatArray, bounds: IntArray) -> FloatArray:
    """Sum the last axis over each run ``bounds[i]:bounds[i + 1]``; an empty run gives zero."""
    sums = np.zeros((*values.shape[:-1], len(bounds) - 1))
    filled = np.flatnonzero(np.diff(bounds))
    if len(filled):
        sums[..., filled] = np.add.reduceat(values, bounds[filled], axis=-1)
    return sums


def sorted_with_order(values: FloatArray) -> tuple[FloatArray, IntArray]:
    """Finite values sorted, and an order that sorts them, several times faster for many values.

    NumPy sorts integers much faster than it finds an order, so each position rides in the low
    bits of its rounded value. Values that round alike are then put right.
    """
    spread = float(np.ptp(values)) if len(values) else 0.0
    if not 1e-200 < spread < np.inf:
        order = np.argsort(values, kind="stable")
        return values[order], order
    scaled = values - values.min()
    scaled *= 0.99 / spread
    scaled += 1  # from 1 to 2, floats differ only in their last 52 bits
    low = np.uint64(2 ** len(values).bit_length() - 1)
    key = scaled.view(np.uint64)
    key <<= np.uint64(12)
    key &= ~low
    key |= np.arange(len(values), dtype=np.min_scalar_type(low))
    key.sort()
    key &= low
    order = key.view(np.int64)
    ordered = values[order]
    if len(late := np.flatnonzero(ordered[1:] < ordered[:-1])):
        near = np.union1d(late, late + 1)  # nearly always lone pairs
        mended = near[np.argsort(ordered[near], kind="stable")]
        ordered[near], order[near] = ordered[mended], order[mended]
        if (ordered[1:] < ordered[:-1]).any():
            order = order[np.argsort(ordered, kind="stable")]
            ordered = values[order]
    return ordered, order


def solve(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """`np.linalg.solve`, with its type."""
    return np.asarray(np.linalg.solve(matrix, right), np.float64)
