"""Readings that lie far outside all others, as a slip of the decimal point does."""

import numpy as np

from vcasync.support.arrays import FloatArray, IntArray

_TAIL = 0.02  # of the readings: no more than this can be far from all others
_GAP = 2.0  # times the others' range
_MIN_READINGS = 30
_SAMPLE = 5_000  # readings


def _sorted_ends(values: FloatArray, tail: int) -> FloatArray:
    """`values` in order, less any middle part that leaves more than `tail` on each side."""
    sample = np.sort(values[:: 1 + len(values) // _SAMPLE])
    cut = int(1.5 * _TAIL * len(sample))
    low, high = values <= sample[cut], values >= sample[-cut - 1]
    is_enough = min(np.count_nonzero(low), np.count_nonzero(high)) > tail
    return np.sort(values.compress(low | high) if is_enough else values)


def _last_before_gap(tail: FloatArray, opposite: float) -> float:
    """The last value of an increasing `tail` before its first wide gap, if it has one.

    A gap is wide against the range of the values below it, which start at `opposite`.
    """
    gaps = np.flatnonzero(np.diff(tail) > _GAP * (tail[:-1] - opposite))
    return float(tail[gaps[0] if len(gaps) else -1])


def far_out(values: FloatArray, subject: IntArray) -> tuple[IntArray, float, float]:
    """Find the readings that a wide gap parts from all others.

    A rule based on gaps, unlike one based on quartiles, passes a skewed variable's long tail.
    `values` and `subject` are both (row,), and a subject's rows are adjacent.

    Returns
    -------
    rows
        The rows of those readings, the farthest first.
    low, high
        The range of the other readings, or NaN if there are too few to judge.
    """
    # A baseline value stands in each of its subject's rows, and is one reading.
    is_new = np.append(True, (values[1:] != values[:-1]) | (subject[1:] != subject[:-1]))
    readings = values if is_new.all() else values[is_new]
    nothing = np.zeros(0, np.intp), np.nan, np.nan
    if len(readings) < _MIN_READINGS:
        return nothing
    n_tail = int(np.ceil(_TAIL * len(readings)))
    ordered = _sorted_ends(readings, n_tail)
    bottom = ordered[: n_tail + 1]
    top = ordered[-n_tail - 1 :]
    if bottom[-1] == top[0]:
        return nothing
    low = -_last_before_gap(-bottom[::-1], -top[0])
    high = _last_before_gap(top, bottom[-1])
    far = np.flatnonzero(is_new & ((values < low) | (values > high)))
    distance = np.abs(values[far] - (low + high) / 2)
    return far[np.argsort(-distance, kind="stable")], low, high
