"""Placing a user's times on the grid of a fit, and saying why some have no value."""

import numpy as np
import xarray as xr

from vcasync.errors import VcasyncError
from vcasync.inference.interpolation import Position, locate
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import first_few

_SHOWN = 3  # times in one message


def place(dataset: xr.Dataset, times: FloatArray) -> Position:
    """Where `times` fall on the grid."""
    return locate(dataset["time"].values, dataset["segment"].values, times)


def _written(dataset: xr.Dataset, time: float, others: FloatArray) -> str:
    """`time` closely enough to place it on the grid, and unlike any of `others`."""
    span = float(np.ptp(dataset["time"].values)) or np.inf
    for digits in range(4, 17):
        text = f"{time:.{digits}g}"
        alike = any(other != time and f"{other:.{digits}g}" == text for other in others)
        if not alike and abs(float(text) - time) <= span / 500:
            return text
    return repr(float(time))


def extent(dataset: xr.Dataset, beside: FloatArray | None = None) -> str:
    """The first and the last time of the grid, for a message that also names times `beside`."""
    ends = dataset["time"].values[[0, -1]]
    others = ends if beside is None else np.append(ends, np.unique(beside)[:_SHOWN])
    return " to ".join(_written(dataset, end, others) for end in ends)


def some(dataset: xr.Dataset, times: FloatArray) -> str:
    """A few of `times`, for a message."""
    distinct = np.unique(times)
    others = np.append(dataset["time"].values[[0, -1]], distinct[:_SHOWN])
    return first_few((_written(dataset, time, others) for time in distinct), _SHOWN)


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
