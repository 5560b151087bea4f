"""Grid times at which a local quadratic would be a wild guess.

Between two bunches of visits, a window can be full and balanced and still say nothing about
the curvature, which is then read off the few days that each bunch spans.
"""

import numpy as np

from vcasync.smoothing.design import Design
from vcasync.smoothing.kernels import Smoother
from vcasync.smoothing.windows import windows
from vcasync.support.arrays import BoolArray, FloatArray

# Evenly spread visits give 1.9 in the interior, and 7 at the very end of the data.
_MAX_INFLATION = 10.0


def determined(design: Design, smoother: Smoother, times: FloatArray) -> BoolArray:
    """Where the powers of time inflate the variance of the polynomial's level only mildly."""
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
    return np.asarray(np.linalg.inv(gram)[:, 0, 0] <= _MAX_INFLATION)
