"""How the errors of kriging at several lags, and over windows, vary together."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from vcasync.calibration.covariance import Covariance, precision
from vcasync.calibration.likelihood import Process
from vcasync.calibration.series import MAX_BLOCK, Blocks, Series, Times
from vcasync.core.lag import Lag, quadrature
from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray, IntArray, batches
from vcasync.support.threads import in_threads

_NODES, _WEIGHTS = quadrature(8)
_BATCH = 20_000  # entries of covariance matrices


def _with_span(covariance: Covariance, span: FloatArray, time: FloatArray) -> FloatArray:
    """The derivatives of the covariance of the mean over each row's span with some single times.

    `span` is (start and end, row), `time` is (row, time), and the result (row, parameter, time).
    """
    start, end = span[:, :, None]
    if np.array_equal(start, end):
        return covariance.derivatives(Times.of(start), Times.of(time))
    cusp, total = np.clip(time, start, end), np.zeros((len(time), len(covariance), time.shape[1]))
    for edge in (start, end):
        nodes = cusp[..., None] + (edge - cusp)[..., None] * _NODES
        share = np.abs(edge - cusp) / (end - start)
        at_nodes = covariance.derivatives(Times.of(nodes), Times.of(time[..., None]))
        total += at_nodes @ _WEIGHTS * share[:, None]
    return total


def _between_spans(covariance: Covariance, first: FloatArray, second: FloatArray) -> FloatArray:
    """The same for the means over two spans: (row, parameter)."""
    for one, (start, end) in ((first, second), (second, first)):
        if np.array_equal(start, end):
            return _with_span(covariance, one, start[:, None])[..., 0]
    nodes = start[:, None] + (end - start)[:, None] * _NODES
    return np.asarray(_with_span(covariance, second, nodes) @ _WEIGHTS)


def _measurements(series: Series, subject: IntArray, spans: FloatArray) -> Blocks:
    """All of each row's measurements or, of a long series, some in and around each span."""
    first, size = series.first[subject, None], series.size[subject, None]
    place = np.arange(max(min(size.max(), MAX_BLOCK), 1))
    rows, real = first + np.minimum(place, size - 1), place < size
    if len(long := np.flatnonzero(size > MAX_BLOCK)):
        start, end = series.position(subject[long], spans[..., long]).swapaxes(0, 1)
        span, turn = place % len(spans), place // len(spans)
        margin = np.maximum(turn[-1] + 1 - (end - start), 2) // 2
        low, high = (start - margin)[span].T, (end + margin - 1)[span].T
        picked = low + (high - low) * turn // max(turn[-1], 1)
        rows[long] = np.sort(np.clip(picked, first[long], (first + size - 1)[long]), axis=1)
        real[long] = np.diff(rows[long], prepend=-1) > 0
    return Blocks(subject, rows.clip(0, len(series.time) - 1), real)


def error_covariance(
    process: Process, at: Timeline, lags: Sequence[Lag]
) -> tuple[FloatArray, FloatArray]:
    """The covariance of what kriging misses at `lags`, and its derivatives in the covariance.

    They are (lag, lag, row) and (lag, lag, row, parameter).
    """
    series, covariance = process.series, process.covariance
    back = np.array([(lag.far, lag.near) for lag in lags])
    spans = series.rescale(at.time - back[:, :, None])  # (lag, start and end, row)
    errors = np.empty((len(lags), len(lags), len(at.time)))
    gradient = np.empty((*errors.shape, len(covariance)))
    variances = np.array(covariance[:3])  # C is linear in these, so its derivatives give C too

    def fill(rows: slice) -> None:
        own = spans[..., rows]
        batch = _measurements(series, at.subject[rows], own)
        matrix, derivatives = covariance.with_derivatives(series, batch)
        inverse, derivatives = precision(matrix, batch)[0], batch.triangle.unpack(derivatives)
        across = [_with_span(covariance, span, series.time[batch.rows]) for span in own]
        cross = [variances @ part[:, :3] for part in across]
        weights = [np.einsum("rij,rj->ri", inverse, part) for part in cross]
        for j, k in combinations_with_replacement(range(len(lags)), 2):
            prior = _between_spans(covariance, own[j], own[k])
            explained = np.einsum("ri,ri->r", weights[j], cross[k])
            errors[j, k, rows] = errors[k, j, rows] = prior[:, :3] @ variances - explained
            moved = np.einsum("rpij,rj->rpi", derivatives, weights[j]) - across[j]
            prior += np.einsum("rpi,ri->rp", moved, weights[k])
            prior -= np.einsum("rpi,ri->rp", across[k], weights[j])
            gradient[j, k, rows] = gradient[k, j, rows] = prior

    entries = series.size[at.subject].clip(len(_NODES), MAX_BLOCK) ** 2
    list(in_threads(fill, list(batches(entries, _BATCH)), "Kriging"))
    return errors, gradient
