"""A shortcut on one clock, in windows so full that no one subject can matter."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcasync.smoothing.basis import Basis
from vcasync.smoothing.kernels import Smoother
from vcasync.support.arrays import BoolArray, FloatArray, ranges
from vcasync.support.progress import track

_ROWS = 2_000  # in a window, from which one matrix product for it beats sums by subject
_SUBJECTS_PER_TERM = 20


@dataclass(frozen=True)
class Crowded:
    """The times that the shortcut settles, and the fit at those."""

    settled: BoolArray  # (time,)
    levels: FloatArray  # (varying column, constant column + 1, settled time)
    influence: list[sparse.csr_array]  # (varying column,) of (settled time, subject)


def fit_crowded(
    basis: Basis, smoother: Smoother, times: FloatArray, mix: FloatArray | None = None
) -> Crowded:
    """Least squares on each window's rows, for a linear model.

    Moments by subject are needed only to show that A − Aᵢ is regular. That is certain if a
    bound on any row's leverage, times the most rows that a subject has, is under one half. With
    `mix`, also the first-order influence on the design's curves for that mixture of responses.
    """
    timeline, p = basis.timelines[0], basis.n_varying
    k = p * (smoother.degree + 1)
    order, ordered, subject = timeline.by_time
    widths = smoother.widths_at(times)[0]
    start = np.searchsorted(ordered, times - smoother.kernel.reach * widths, side="left")
    stop = np.searchsorted(ordered, times + smoother.kernel.reach * widths, side="right")
    most = np.bincount(timeline.subject).max()
    settled = stop - start >= max(_ROWS, _SUBJECTS_PER_TERM * k * most)
    levels = np.empty((p, basis.n_constant + 1, len(times)))
    if len(basis.timelines) > 1 or not settled.any():
        return Crowded(np.zeros(len(times), bool), levels[..., :0], [])

    columns = basis.product(basis.levels, [order])
    if basis.weights is not None:
        columns *= np.sqrt(basis.weights[order])
    moves = []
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
        settled[t] = most * ((1 / size) @ (design * design)).max() < smallest / 2
        if not settled[t]:
            continue
        inverse = np.linalg.inv(gram)
        coefficients = inverse @ (design @ weighted[p:].T)
        levels[..., t] = coefficients[:p]
        if mix is not None:
            residual = mix @ weighted[p:] - (coefficients @ mix) @ design
            moves.append(basis.transform[:p, :p] @ inverse[:p] @ design * residual)
    influence = []
    if moves:
        count = (stop - start)[settled]
        # A subject's several rows stay as repeated entries, which a sparse product adds up.
        pattern = subject[ranges(start[settled], count)], np.append(0, np.cumsum(count))
        shape = (len(count), basis.n_subjects)
        influence = [sparse.csr_array((data, *pattern), shape) for data in np.hstack(moves)]
    return Crowded(settled, levels[..., settled], influence)
