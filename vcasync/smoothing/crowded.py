"""A shortcut for estimates on one clock, in windows so full that no one subject can matter."""

import numpy as np

from vcasync.smoothing.basis import Basis
from vcasync.smoothing.kernels import Smoother
from vcasync.smoothing.solve import SINGULAR
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.support.progress import track

_ROWS = 2_000  # in a window, from which one matrix product for it beats sums by subject
_SUBJECTS_PER_TERM = 20


def crowded_levels(
    basis: Basis, smoother: Smoother, times: FloatArray
) -> tuple[BoolArray, FloatArray]:
    """The times that the shortcut settles, and the levels there: (varying, response, time).

    Moments by subject are needed only to show that A − Aᵢ is regular. That is certain if the
    largest leverage of a row, times the most rows that a subject has, is under one half.
    """
    timeline, p = basis.timelines[0], basis.n_varying
    k = p * (smoother.degree + 1)
    order, ordered, _ = timeline.by_time
    widths = smoother.widths_at(times)[0]
    start = np.searchsorted(ordered, times - smoother.kernel.reach * widths, side="left")
    stop = np.searchsorted(ordered, times + smoother.kernel.reach * widths, side="right")
    most = np.bincount(timeline.subject).max()
    settled = stop - start >= max(_ROWS, _SUBJECTS_PER_TERM * k * most)
    levels = np.empty((p, basis.n_constant + 1, len(times)))
    if not settled.any():
        return settled, levels[..., :0]

    columns = basis.product(basis.levels, [order])
    if basis.weights is not None:
        columns *= np.sqrt(basis.weights[order])
    for t in track(np.flatnonzero(settled), "Fitting"):
        rows = slice(start[t], stop[t])
        lag = (ordered[rows] - times[t]) / widths[t]
        weighted = columns[:, rows] * np.sqrt(smoother.kernel(lag).clip(0))
        design = np.vstack([weighted[:p] * lag**power for power in range(smoother.degree + 1)])
        gram = design @ design.T
        eigenvalues, vectors = np.linalg.eigh(gram)
        settled[t] = eigenvalues[0] > 1e4 * SINGULAR * eigenvalues[-1]
        if settled[t]:
            root = (vectors / np.sqrt(eigenvalues)).T
            whitened = root @ design
            settled[t] = most * np.einsum("kn,kn->n", whitened, whitened).max() < 0.5
            levels[..., t] = root.T[:p] @ (whitened @ weighted[p:].T)
    return settled, levels[..., settled]
