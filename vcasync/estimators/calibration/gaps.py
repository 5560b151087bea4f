"""Grid times at which a local quadratic would be a wild guess.

Between two bunches of visits, a window can be full and balanced and still say nothing about
the curvature, which is then read off the few days that each bunch spans.
"""

import numpy as np

from vcasync.estimators.grid import Grid
from vcasync.smoothing.design import Design
from vcasync.smoothing.kernels import Smoother
from vcasync.smoothing.windows import windows
from vcasync.support.arrays import FloatArray

# Evenly spread visits give 1.9 in the interior, and 7 at the very end of the data.
_MAX_INFLATION = 10.0


def inflation(design: Design, smoother: Smoother, times: FloatArray) -> FloatArray:
    """The variance inflation factor of the local polynomial's level, given its powers of time."""
    size = smoother.degree + 1
    sums = np.zeros((len(times), 2 * size - 1))
    timelines = [design.clocks[0].timeline]
    for batch in windows(timelines, design.n_subjects, design.weights, smoother, times):
        (entries,) = batch.entries
        time, term = batch.cell_time[entries.cell], entries.weight
        for power in range(2 * size - 1):
            sums[batch.times, power] = np.bincount(time, term, len(batch.bounds) - 1)
            term = term * entries.lag
    moments = sums / np.where(sums[:, :1] > 0, sums[:, :1], 1.0)
    gram = moments[:, np.add.outer(range(size), range(size))] + 1e-12 * np.eye(size)
    return np.asarray(np.linalg.inv(gram)[:, 0, 0], dtype=float)


def determined_part(grid: Grid, design: Design, smoother: Smoother) -> Grid:
    """The grid less the times that the polynomial cannot bear, unless none would be left."""
    index = np.flatnonzero(inflation(design, smoother, grid.times) <= _MAX_INFLATION)
    if len(index) in (0, len(grid.times)):
        return grid
    breaks = (np.diff(index) > 1) | (np.diff(grid.segment[index]) > 0)
    note = (
        f"The local polynomial is not determined at {len(grid.times) - len(index)} grid times, "
        "which lie between bunches of visits and are left out. A wider bandwidth or degree=1 "
        "would keep them, at the price of bias."
    )
    segment = np.cumsum(np.r_[False, breaks])
    return Grid(grid.times[index], segment, notes=(*grid.notes, note), warnings=grid.warnings)
