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
    cost_before = np.cumsum(cost, dtype=np.float64) - cost.astype(np.float64)
    batch = cost_before // budget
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
    """The values sorted, and the order that sorts them. Ties keep their order."""
    order = np.argsort(values)
    ordered = values[order]
    is_new = ordered[1:] != ordered[:-1]
    if not is_new.all():
        # Sorting again, by rank and then by position, is quicker than NumPy's stable sort.
        rank = np.append(0, np.cumsum(is_new))
        order = np.sort(rank * len(values) + order) % len(values)
    return ordered, order


def solve(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """`np.linalg.solve`, with its type."""
    return np.asarray(np.linalg.solve(matrix, right), np.float64)
