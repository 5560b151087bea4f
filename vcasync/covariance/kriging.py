"""Predict a subject's residual at any time from their own measurements."""

from collections.abc import Iterator

import numpy as np

from vcasync.covariance.likelihood import Process
from vcasync.covariance.model import precision
from vcasync.covariance.series import MAX_BLOCK, Blocks, Series, in_batches
from vcasync.support.arrays import FloatArray, IntArray, ranges
from vcasync.support.timeline import Timeline

_TARGETS_AT_ONCE = 4_096


def _windows(
    series: Series, subject: IntArray, time: FloatArray
) -> Iterator[tuple[Blocks, IntArray, IntArray]]:
    """Batches of measurements, the targets that they predict, and each target's block.

    Targets are sorted by subject and time, so those that share a window are consecutive.
    """
    measured = np.flatnonzero(series.size[subject])
    window = series.window(subject[measured], time[measured])
    for offset in range(0, len(measured), _TARGETS_AT_ONCE):
        part = window[offset : offset + _TARGETS_AT_ONCE]
        start, first, count = np.unique(part, return_index=True, return_counts=True)
        size = np.minimum(series.size[series.subject[start]], MAX_BLOCK)
        for batch in in_batches(start, size):
            targets = measured[offset + ranges(first[batch.blocks], count[batch.blocks])]
            yield batch, targets, np.repeat(np.arange(len(batch.blocks)), count[batch.blocks])


def krige(process: Process, at: Timeline) -> FloatArray:
    """The residual's best linear prediction, without the nugget; 0 for an unmeasured subject."""
    series, covariance = process.series, process.covariance
    time, predicted = series.rescale(at.time), np.zeros(len(at.time))
    for batch, targets, block in _windows(series, at.subject, time):
        inverse = precision(covariance.of_measurements(series, batch)[0], batch)
        alpha = np.einsum("bij,bj->bi", inverse, process.residuals[batch.rows])
        cross = covariance.between(time[targets, None], series.time[batch.rows][block])
        predicted[targets] = np.einsum("ti,ti->t", cross, alpha[block])
    return predicted


def kriging_gradient(process: Process, at: Timeline) -> FloatArray:
    """The derivatives of `krige` in the coefficients, then the covariance: (row, parameter)."""
    series, covariance = process.series, process.covariance
    time, k = series.rescale(at.time), len(process.coefficients)
    gradient = np.zeros((len(time), k + len(covariance)))
    for batch, targets, block in _windows(series, at.subject, time):
        matrix, derivatives = covariance.of_measurements(series, batch)
        inverse = precision(matrix, batch)
        alpha = np.einsum("bij,bj->bi", inverse, process.residuals[batch.rows])
        moved = np.einsum("pbij,bj->bip", derivatives, alpha)
        alpha_gradient = -inverse @ np.concatenate([process.predictors[batch.rows], moved], axis=2)
        lags = time[targets, None], series.time[batch.rows][block]
        total = np.einsum("ti,tip->tp", covariance.between(*lags), alpha_gradient[block])
        total[:, k:] += np.einsum("pti,ti->tp", covariance.derivatives(*lags), alpha[block])
        gradient[targets] = total
    return gradient


def kriging_variance(process: Process, at: Timeline) -> tuple[FloatArray, FloatArray]:
    """The variance of what `krige` misses, and its derivatives in the covariance: (row, ...)."""
    series, covariance = process.series, process.covariance
    time = series.rescale(at.time)
    variance, gradient = covariance.between(time, time), covariance.derivatives(time, time).T
    for batch, targets, block in _windows(series, at.subject, time):
        matrix, derivatives = covariance.of_measurements(series, batch)
        lags = time[targets, None], series.time[batch.rows][block]
        cross = covariance.between(*lags)
        weights = np.einsum("tij,tj->ti", precision(matrix, batch)[block], cross)
        variance[targets] -= np.einsum("ti,ti->t", weights, cross)
        for total, own, across in zip(
            gradient.T, derivatives, covariance.derivatives(*lags), strict=True
        ):
            moved = np.einsum("tij,tj->ti", own[block], weights) - 2 * across
            total[targets] += np.einsum("ti,ti->t", moved, weights)
    return variance.clip(0), gradient
