"""One time axis for fits whose default grids differ."""

from collections.abc import Sequence

import numpy as np

from vcasync.support.arrays import FloatArray

_N_STEPS = 101


def common_times(grids: Sequence[FloatArray], first: float, last: float) -> FloatArray:
    """The times that most grids share, and even steps from `first` to `last` where none is near.

    Shared times are kept exactly, since a scheduled visit may be a stretch of grid on its own.
    """
    times, counts = np.unique(np.concatenate(grids), return_counts=True)
    shared = times[2 * counts > len(grids)]
    steps, step = np.linspace(first, last, _N_STEPS, retstep=True)
    reach = 0.75 * step
    n_shared_near = np.searchsorted(shared, steps + reach) - np.searchsorted(shared, steps - reach)
    return np.union1d(shared, steps[n_shared_near == 0])


def all_equal(grids: Sequence[FloatArray]) -> bool:
    """Whether there is only one grid among `grids`."""
    return all(np.array_equal(grid, grids[0]) for grid in grids)
