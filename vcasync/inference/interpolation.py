"""Reading values between the times of a grid that may have gaps."""

from dataclasses import dataclass

import numpy as np

from vcasync.support.arrays import BoolArray, FloatArray, IntArray

_BEYOND_END = 5e-7  # of the grid's range: a few steps of single precision


@dataclass(frozen=True)
class Position:
    """Where some times fall on a grid: all (point,)."""

    left: IntArray  # the grid time at or before the point
    right: IntArray  # the one after it, or `left` again for a point on the grid
    fraction: FloatArray  # of the way from left to right; NaN where nothing can be read
    outside: BoolArray  # before the first grid time, or after the last
    in_gap: BoolArray  # between two segments

    def read(self, values: FloatArray, points: slice = slice(None)) -> FloatArray:
        """Interpolate `values`, (time, ...), linearly: (point, ...)."""
        fraction = self.fraction[points].reshape(-1, *[1] * (values.ndim - 1))
        return (1 - fraction) * values[self.left[points]] + fraction * values[self.right[points]]


def locate(grid: FloatArray, segment: IntArray, times: FloatArray) -> Position:
    """Place `times` on `grid`. One that misses a grid time only by rounding is that time.

    `segment` has a number for each grid time, which changes at each gap.
    """
    # A visit's time may have the rounding of single precision, and the grid not. That must not put
    # it beyond an end of the grid, or in a gap.
    breaks = np.flatnonzero(np.diff(segment))
    starts = grid[np.append(0, breaks + 1)]
    ends = grid[np.append(breaks, -1)]
    slack = _BEYOND_END * (grid[-1] - grid[0])
    nearest = np.maximum(np.searchsorted(starts, times + slack, side="right") - 1, 0)
    within = np.clip(times, starts[nearest], ends[nearest])
    times = np.where(np.abs(times - within) <= slack, within, times)
    rounding = 1e-10 * (grid[-1] - grid[0]) + 4 * np.spacing(np.abs(grid).max())
    outside = (times < grid[0] - rounding) | (times > grid[-1] + rounding)
    left = np.maximum(np.searchsorted(grid, times + rounding, side="right") - 1, 0)
    on_grid = np.abs(times - grid[left]) <= rounding
    right = np.where(on_grid | outside, left, np.minimum(left + 1, len(grid) - 1))
    in_gap = segment[left] != segment[right]
    # Half of a value twice is that value, even an infinite one, whatever its neighbours hold.
    fraction = np.full(len(times), 0.5)
    np.divide(times - grid[left], grid[right] - grid[left], out=fraction, where=right > left)
    fraction[outside | in_gap | np.isnan(times)] = np.nan
    return Position(left, right, fraction, outside, in_gap)
