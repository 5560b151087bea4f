"""The times that a user asks for: checking them, and writing them in messages."""

import numpy as np

from vcasync.errors import VcasyncError
from vcasync.estimates.estimate import Estimate
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import first_few

_MOST_SHOWN = 3  # times in one message


def as_times(times: object) -> FloatArray:
    """A number or a sequence of numbers, as a new array."""
    try:
        given = np.atleast_1d(np.asarray(times))
    except ValueError:
        given = np.array([None])
    if given.ndim > 1 or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise VcasyncError(
            "times must be a finite number or a list of them, on the scale of curves['time']. "
            "Give a date as the time since the origin."
        )
    return given.astype(float)


def _written(estimate: Estimate, time: float, others: FloatArray) -> str:
    """Write `time` with enough digits to place it on the grid, and to tell it from `others`."""
    grid_length = float(np.ptp(estimate.time)) or np.inf
    for digits in range(4, 17):
        text = f"{time:.{digits}g}"
        is_ambiguous = any(other != time and f"{other:.{digits}g}" == text for other in others)
        if not is_ambiguous and abs(float(text) - time) <= grid_length / 500:
            return text
    return repr(float(time))


def span_in_words(estimate: Estimate, beside: FloatArray | None = None) -> str:
    """The first and the last time of the curves, for a message that also names times `beside`."""
    ends = estimate.span
    others = ends if beside is None else np.append(ends, np.unique(beside)[:_MOST_SHOWN])
    return " to ".join(_written(estimate, end, others) for end in ends)


def times_in_words(estimate: Estimate, times: FloatArray) -> str:
    """The first few of `times`, for a message."""
    distinct = np.unique(times)
    others = np.append(estimate.span, distinct[:_MOST_SHOWN])
    return first_few((_written(estimate, time, others) for time in distinct), _MOST_SHOWN)
