"""Predict a subject's residual at any time from their own measurements."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from vcasync.calibration.covariance import precision
from vcasync.calibration.likelihood import Process
from vcasync.calibration.series import MAX_BLOCK, Blocks, Series, Times, in_batches
from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray, IntArray, ranges
from vcasync.support.threads import in_threads

_MOST_TARGETS = 32  # of one block; a window with more is solved again for them


def _in_windows(
    series: Series, at: Timeline, work: Callable[[Blocks, IntArray, IntArray], None]
) -> None:
    """Work on each batch of measurements, the targets that they predict, and each target's block.

    Targets are sorted by subject and time, so those that share a window are consecutive.
    """
    measured = np.flatnonzero(series.size[at.subject])
    window = series.window(at.subject[measured], series.rescale(at.time[measured]))
    first = np.flatnonzero(np.diff(window, prepend=-1))
    place = ranges(np.zeros_like(first), np.diff(first, append=len(window)))
    first = np.flatnonzero(place % _MOST_TARGETS == 0)
    start, count = window[first], np.diff(first, append=len(window))

    def one(batch: Blocks) -> None:
        targets = measured[ranges(first[batch.blocks], count[batch.blocks])]
        work(batch, targets, np.repeat(np.arange(len(batch.blocks)), count[batch.blocks]))

    size = np.minimum(series.size[series.subject[start]], MAX_BLOCK)
    list(in_threads(one, list(in_batches(start, size)), "Kriging"))


def _lags(series: Series, time: FloatArray, batch: Blocks, block: IntArray) -> tuple[Times, Times]:
    """Some targets' rescaled times, and those of their blocks' measurements."""
    return Times.of(time[:, None]), series.times.take(batch.rows).take(block)


def krige(process: Process, at: Timeline) -> FloatArray:
    """The residual's best linear prediction, without the nugget; 0 for an unmeasured subject."""
    series, covariance = process.series, process.covariance
    time, predicted = series.rescale(at.time), np.zeros(len(at.time))

    def fill(batch: Blocks, targets: IntArray, block: IntArray) -> None:
        inverse = precision(covariance.of_measurements(series, batch), batch)[0]
        alpha = np.einsum("bij,bj->bi", inverse, process.residuals[batch.rows])
        cross = covariance.between(*_lags(series, time[targets], batch, block))
        predicted[targets] = np.einsum("ti,ti->t", cross, alpha[block])

    _in_windows(series, at, fill)
    return predicted


def kriging_gradient(process: Process, at: Timeline) -> FloatArray:
    """The derivatives of `krige` in the coefficients, then the covariance: (row, parameter)."""
    series, covariance = process.series, process.covariance
    time, k = series.rescale(at.time), len(process.coefficients)
    gradient = np.zeros((len(time), k + len(covariance)))

    def fill(batch: Blocks, targets: IntArray, block: IntArray) -> None:
        matrix, derivatives = covariance.with_derivatives(series, batch)
        inverse, (n, width) = precision(matrix, batch)[0], batch.rows.shape
        alpha = inverse @ process.residuals[batch.rows, None]
        derivatives = batch.triangle.unpack(derivatives).reshape(n, -1, width)
        moved = (derivatives @ alpha).reshape(n, -1, width).swapaxes(1, 2)
        predictors = process.predictors.take(batch.rows, axis=0)
        alpha_gradient = inverse @ np.concatenate([predictors, moved], axis=2)
        across = covariance.derivatives(*_lags(series, time[targets], batch, block))
        cross = np.einsum("p,tpi->ti", covariance[:3], across[:, :3])
        columns = width * block[:, None] + np.arange(width)
        rows = sparse.csr_array(
            (-cross.ravel(), columns.ravel(), width * np.arange(len(block) + 1)),
            (len(block), n * width),
        )
        total = rows @ alpha_gradient.reshape(n * width, -1)
        total[:, k:] += (across @ alpha[block])[..., 0]
        gradient[targets] = total

    _in_windows(series, at, fill)
    return gradient


def kriging_variance(process: Process, at: Timeline) -> tuple[FloatArray, FloatArray]:
    """The variance of what `krige` misses, and its derivatives in the covariance: (row, ...)."""
    series, covariance = process.series, process.covariance
    time = series.rescale(at.time)
    same = (Times.of(time),) * 2
    variance, gradient = covariance.between(*same), covariance.derivatives(*same)

    def fill(batch: Blocks, targets: IntArray, block: IntArray) -> None:
        matrix, derivatives = covariance.with_derivatives(series, batch)
        derivatives = batch.triangle.unpack(derivatives)
        lags = _lags(series, time[targets], batch, block)
        cross = covariance.between(*lags)
        weights = np.einsum("tij,tj->ti", precision(matrix, batch)[0][block], cross)
        variance[targets] -= np.einsum("ti,ti->t", weights, cross)
        by_parameter = (
            part.swapaxes(0, 1) for part in (derivatives, covariance.derivatives(*lags))
        )
        for total, own, across in zip(gradient.T, *by_parameter, strict=True):
            moved = np.einsum("tij,tj->ti", own[block], weights) - 2 * across
            total[targets] += np.einsum("ti,ti->t", moved, weights)

    _in_windows(series, at, fill)
    return variance.clip(0), gradient
