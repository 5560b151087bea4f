"""A faster local fit on one clock, for windows so full that no one subject can matter.

Profiling and the two-step methods fit a curve at hundreds of nodes. In a large cohort, one matrix
product for each window is faster there than moments by subject.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcasync.estimators.kernel.kernels import Smoother
from vcasync.estimators.kernel.orthogonal import OrthogonalDesign
from vcasync.inference.units import Units
from vcasync.support.arrays import BoolArray, FloatArray, ranges
from vcasync.support.progress import track

_ROWS = 2_000  # in a window, from which one matrix product for it beats sums by subject
_SUBJECTS_PER_TERM = 20


@dataclass(frozen=True)
class DenseFit:
    """The times that the shortcut settles, and the fit at those."""

    settled: BoolArray  # (time,)
    curves: FloatArray  # (varying column, constant column + 1, settled time)
    influence: list[sparse.csr_array]  # (varying column,) of (settled time, subject)


def fit_dense(
    orthogonal: OrthogonalDesign,
    smoother: Smoother,
    times: FloatArray,
    units: Units,
    response_weights: FloatArray | None = None,
) -> DenseFit:
    """Least squares on each window's rows, for a linear model.

    Moments by subject are needed only to show that the fit stays regular without any one unit.
    That is certain if a bound on any row's leverage, times the most rows that a unit has, is under
    one half. The other windows are left to the caller.

    Parameters
    ----------
    orthogonal : OrthogonalDesign
        The design. With more than one clock, no time is settled.
    smoother : Smoother
        The kernel, the degree and the bandwidth.
    times : (time,) array
        The centres of the windows.
    units : Units
        The units of independence.
    response_weights : (constant column + 1,) array, optional
        A combination of the constant columns and the response. If it is given, each subject's
        first-order influence on the curves of that combination is found too.
    """
    timeline = orthogonal.timelines[0]
    p = orthogonal.n_varying
    k = p * (smoother.degree + 1)
    curves = np.empty((p, orthogonal.n_constant + 1, len(times)))
    unsettled = DenseFit(np.zeros(len(times), bool), curves[..., :0], [])
    if len(orthogonal.timelines) > 1:
        return unsettled
    order, ordered, subject = timeline.by_time
    widths = smoother.widths_at(times)[0]
    start = np.searchsorted(ordered, times - smoother.kernel.radius * widths, side="left")
    stop = np.searchsorted(ordered, times + smoother.kernel.radius * widths, side="right")
    most_rows = np.bincount(units.of(timeline.subject)).max()
    settled = stop - start >= max(_ROWS, _SUBJECTS_PER_TERM * k * most_rows)
    if not settled.any():
        return unsettled

    columns = orthogonal.product(orthogonal.factors, [order])
    if orthogonal.weights is not None:
        columns *= np.sqrt(orthogonal.weights[order])
    by_row = []
    for t in track(np.flatnonzero(settled), "Fitting"):
        rows = slice(start[t], stop[t])
        lag = (ordered[rows] - times[t]) / widths[t]
        weighted = columns[:, rows] * np.sqrt(np.abs(smoother.kernel(lag)))
        design = np.empty((k, len(lag)))
        design[:p] = weighted[:p]
        for first in range(p, k, p):
            np.multiply(design[first - p : first], lag, out=design[first : first + p])
        gram = design @ design.T
        size = np.diag(gram)
        if not size.min() > 1e-12 * size.max():
            settled[t] = False
            continue
        smallest = np.linalg.eigvalsh(gram / np.sqrt(np.outer(size, size)))[0]
        longest_row = ((1 / size) @ (design * design)).max()  # over `smallest`, bounds a leverage
        settled[t] = most_rows * longest_row < smallest / 2
        if not settled[t]:
            continue
        inverse = np.linalg.inv(gram)
        coefficients = inverse @ (design @ weighted[p:].T)
        curves[..., t] = coefficients[:p]
        if response_weights is not None:
            residual = response_weights @ weighted[p:] - (coefficients @ response_weights) @ design
            by_row.append(orthogonal.transform[:p, :p] @ inverse[:p] @ design * residual)
    influence = []
    if by_row:
        count = (stop - start)[settled]
        # A subject's several rows stay as repeated entries, which a sparse product adds up.
        pattern = subject[ranges(start[settled], count)], np.append(0, np.cumsum(count))
        shape = (len(count), orthogonal.n_subjects)
        influence = [sparse.csr_array((data, *pattern), shape) for data in np.hstack(by_row)]
    return DenseFit(settled, curves[..., settled], influence)
