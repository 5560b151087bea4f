"""Kriging: the best linear prediction of a subject's residual at any time, from their readings.

With r the residuals of the readings, C their covariance and c their covariance with the residual
at the wanted time, the prediction is c′C⁻¹r and its error has variance C(t, t) − c′C⁻¹c. This is
the BLUP of a mixed model (Robinson, 1991, Statistical Science 6, 15-32). The nugget is in C but not
in c, so what is predicted is the true value and not a new reading.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from vcasync.calibration.covariance import N_PARAMETERS, precision
from vcasync.calibration.likelihood import Process
from vcasync.calibration.series import MAX_BLOCK, Blocks, Series, Times, in_batches
from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray, IntArray, ranges
from vcasync.support.threads import in_threads

_MOST_TARGETS = 32  # of one block; a block with more is solved again for the rest


def _for_each_batch(
    series: Series, at: Timeline, work: Callable[[Blocks, IntArray, IntArray], None]
) -> None:
    """Call ``work(batch, targets, block)`` until every row of `at` has been a target.

    `batch` holds blocks of readings, `targets` the rows of `at` that they predict, and `block` each
    target's block in the batch. Subjects without readings are passed over. `at` is sorted by
    subject, so the targets that share a block are consecutive.
    """
    measured = np.flatnonzero(series.size[at.subject])
    window = series.window(at.subject[measured], series.standardize(at.time[measured]))
    first = np.flatnonzero(np.diff(window, prepend=-1))
    place_in_window = ranges(np.zeros_like(first), np.diff(first, append=len(window)))
    first = np.flatnonzero(place_in_window % _MOST_TARGETS == 0)
    n_targets = np.diff(first, append=len(window))

    def work_on(batch: Blocks) -> None:
        counts = n_targets[batch.blocks]
        targets = measured[ranges(first[batch.blocks], counts)]
        work(batch, targets, np.repeat(np.arange(len(counts)), counts))

    start = window[first]
    size = np.minimum(series.size[series.subject[start]], MAX_BLOCK)
    list(in_threads(work_on, list(in_batches(start, size)), "Kriging"))


def _targets_and_readings(
    series: Series, time: FloatArray, batch: Blocks, block: IntArray
) -> tuple[Times, Times]:
    """Some targets' standardized times, (target, 1), and their readings', (target, width)."""
    return Times.of(time[:, None]), series.times.take(batch.rows).take(block)


def krige(process: Process, at: Timeline) -> FloatArray:
    """The predicted residual at each row of `at`. It is 0 for a subject without readings."""
    series = process.series
    time = series.standardize(at.time)
    predicted = np.zeros(len(time))

    def fill(batch: Blocks, targets: IntArray, block: IntArray) -> None:
        covariance = process.covariance_of(batch)
        inverse = precision(covariance.of_readings(series, batch), batch)[0]
        alpha = np.einsum("bij,bj->bi", inverse, process.residuals[batch.rows])
        times = _targets_and_readings(series, time[targets], batch, block)
        cross = covariance.take(block).between(*times)
        predicted[targets] = np.einsum("ti,ti->t", cross, alpha[block])

    _for_each_batch(series, at, fill)
    return predicted


def kriging_gradient(process: Process, at: Timeline) -> FloatArray:
    """The derivatives of `krige` in the fixed effects, then the covariance: (row, parameter).

    With α = C⁻¹r they are −c′C⁻¹X in the fixed effects, and ∂c′α − c′C⁻¹ ∂C α in the covariance.
    """
    series = process.series
    time = series.standardize(at.time)
    k = process.predictors.shape[1]
    gradient = np.zeros((len(time), k + N_PARAMETERS + process.covariances.log_ratios.size))

    def fill(batch: Blocks, targets: IntArray, block: IntArray) -> None:
        n, width = batch.rows.shape
        covariance = process.covariance_of(batch)
        matrix, derivatives = covariance.with_derivatives(series, batch)
        inverse = precision(matrix, batch)[0]
        alpha = inverse @ process.residuals[batch.rows, None]
        derivatives = batch.triangle.unpack(derivatives).reshape(n, -1, width)
        derivatives_alpha = (derivatives @ alpha).reshape(n, -1, width).swapaxes(1, 2)
        predictors = process.predictors.take(batch.rows, axis=0)
        minus_alpha_gradient = inverse @ np.concatenate([predictors, derivatives_alpha], axis=2)

        of_targets = covariance.take(block)
        times = _targets_and_readings(series, time[targets], batch, block)
        cross_derivatives = of_targets.derivatives(*times)
        cross = of_targets.from_derivatives(cross_derivatives)
        # As a sparse matrix, each target's c meets its own block's rows without a copy of them.
        columns = width * block[:, None] + np.arange(width)
        minus_cross = sparse.csr_array(
            (-cross.ravel(), columns.ravel(), width * np.arange(len(block) + 1)),
            (len(block), n * width),
        )
        total = minus_cross @ minus_alpha_gradient.reshape(n * width, -1)
        total[:, k:] += (cross_derivatives @ alpha[block])[..., 0]
        gradient[targets, :k] = total[:, :k]
        gradient[targets, k:] = of_targets.chain_rule(total[:, k:])

    _for_each_batch(series, at, fill)
    return gradient


def kriging_variance(process: Process, at: Timeline) -> tuple[FloatArray, FloatArray]:
    """The variance of the error of `krige`, (row,), and its derivatives in the covariance.

    With weights w = C⁻¹c they are ∂C(t, t) − 2 w′∂c + w′ ∂C w: (row, parameter).
    """
    series = process.series
    time = series.standardize(at.time)
    of_rows = process.covariances.take(at.subject)
    gradient = of_rows.derivatives(Times.of(time), Times.of(time))
    variance = of_rows.from_derivatives(gradient)

    def fill(batch: Blocks, targets: IntArray, block: IntArray) -> None:
        covariance = process.covariance_of(batch)
        matrix, derivatives = covariance.with_derivatives(series, batch)
        of_targets = covariance.take(block)
        times = _targets_and_readings(series, time[targets], batch, block)
        cross_derivatives = of_targets.derivatives(*times)
        cross = of_targets.from_derivatives(cross_derivatives)
        weights = np.einsum("tij,tj->ti", precision(matrix, batch)[0][block], cross)
        variance[targets] -= np.einsum("ti,ti->t", weights, cross)

        squares = batch.triangle.fold(weights[:, :, None] * weights[:, None])
        change = -2 * np.einsum("tpi,ti->tp", cross_derivatives, weights)
        for parameter in range(N_PARAMETERS):
            change[:, parameter] += np.einsum("te,te->t", derivatives[block, parameter], squares)
        gradient[targets] += change

    _for_each_batch(series, at, fill)
    return variance.clip(0), of_rows.chain_rule(gradient)


def krige_with_variance(process: Process, at: Timeline) -> tuple[FloatArray, FloatArray]:
    """`krige` and the variance of its error, each (row,), without the cost of their derivatives."""
    series = process.series
    time = series.standardize(at.time)
    predicted = np.zeros(len(time))
    variance = process.covariances.take(at.subject).between(Times.of(time), Times.of(time))

    def fill(batch: Blocks, targets: IntArray, block: IntArray) -> None:
        covariance = process.covariance_of(batch)
        inverse = precision(covariance.of_readings(series, batch), batch)[0]
        times = _targets_and_readings(series, time[targets], batch, block)
        cross = covariance.take(block).between(*times)
        weights = np.einsum("tij,tj->ti", inverse[block], cross)
        predicted[targets] = np.einsum("ti,ti->t", weights, process.residuals[batch.rows[block]])
        variance[targets] -= np.einsum("ti,ti->t", weights, cross)

    _for_each_batch(series, at, fill)
    return predicted, variance.clip(0)


def joint_errors(process: Process, subjects: IntArray, times: FloatArray) -> FloatArray:
    """The covariance of the errors of `krige` at `times`, for some subjects: (subject, time, time).

    Of a long series it takes the latest readings, so `times` should not be far before those.
    """
    series = process.series
    wanted = Times.of(series.standardize(times))
    covariances = process.covariances.take(subjects)
    n_distinct = len(subjects) if covariances.log_ratios.size else 1
    down = Times.of(np.tile(wanted.time[:, None], (n_distinct, 1, 1)))
    errors = np.empty((len(subjects), len(times), len(times)))
    errors[:] = covariances.between(down, wanted)

    measured = np.flatnonzero(series.size[subjects])
    size = np.minimum(series.size[subjects[measured]], MAX_BLOCK)
    start = (series.first + series.size)[subjects[measured]] - size
    for batch in in_batches(start, size) if len(measured) else ():
        covariance = process.covariance_of(batch)
        inverse = precision(covariance.of_readings(series, batch), batch)[0]
        cross = covariance.between(series.times.take(batch.rows[..., None]), wanted)
        errors[measured[batch.blocks]] -= cross.swapaxes(1, 2) @ inverse @ cross
    return errors
