"""Weights that keep a burst of visits from counting as much as that many separate ones."""

import numpy as np

from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray, IntArray


def _typical_gap(subject: IntArray, gap: FloatArray) -> float:
    """The median over subjects of their median gap. `subject` is sorted."""
    # Complex numbers sort by their real part and then their imaginary part.
    ordered = np.sort(subject + 1j * gap, kind="stable").imag
    start, count = Timeline(subject, ordered).runs()
    medians = (ordered[start + (count - 1) // 2] + ordered[start + count // 2]) / 2
    return float(np.median(medians))


def balance_weights(visits: Timeline) -> FloatArray:
    """Weight each visit by min(1, gap / δ): (row,).

    The gap is the time since the subject's previous visit, and δ is half of the typical gap. No
    weight depends on a later visit, since that would favour subjects who leave early. Rows at one
    time share one visit's weight.
    """
    is_same_subject = np.diff(visits.subject, prepend=-1) == 0
    gap_by_row = np.where(is_same_subject, np.diff(visits.time, prepend=0), np.inf)
    first_rows = np.flatnonzero(gap_by_row > 0)
    n_tied = np.diff(first_rows, append=len(gap_by_row))

    gap = gap_by_row[first_rows]
    is_return = np.isfinite(gap)
    if is_return.any():
        gap = gap / (_typical_gap(visits.subject[first_rows][is_return], gap[is_return]) / 2)
    return np.repeat(np.minimum(gap, 1) / n_tied, n_tied)
