"""Placing a user's times on the grid of a fit, and saying why some have no value."""

import numpy as np
import xarray as xr

from vcasync.errors import VcasyncError
from vcasync.inference.interpolation import Position, locate
from vcasync.support.arrays import FloatArray


def place(dataset: xr.Dataset, times: FloatArray) -> Position:
    """Where `times` fall on the grid."""
    return locate(dataset["time"].values, dataset["segment"].values, times)


def extent(dataset: xr.Dataset) -> str:
    """The first and the last time of the grid, for a message."""
    grid = dataset["time"].values
    return f"{grid[0]:.10g} to {grid[-1]:.10g}"


def some(times: FloatArray) -> str:
    """A few of `times`, for a message."""
    distinct = np.unique(times)
    return ", ".join(f"{t:.10g}" for t in distinct[:3]) + (", ..." if len(distinct) > 3 else "")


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
