"""The covariance of one subject's residuals, with time and values on standard scales.

    C(s, t) = level + slope (s − pivot)(t − pivot)
              + serial g(s) g(t) exp(−(|s − t| / range)^shape),

plus a nugget on each measurement's own variance. The first line is a random intercept and
slope, written so that every constraint is a bound. g(t) = exp(growth · tanh(t / 2)) lets the
serial variance rise or fall over the study.
"""

from typing import NamedTuple

import numpy as np

from vcasync.covariance.series import Blocks, Series
from vcasync.support.arrays import FloatArray


class Covariance(NamedTuple):
    """The parameters. Derivatives come in this order."""

    level: float
    slope: float
    serial: float
    pivot: float
    log_range: float
    shape: float
    growth: float
    nugget: float

    def between(self, s: FloatArray, t: FloatArray) -> FloatArray:
        """C(s, t), for times that broadcast."""
        total = self._decay(s, t)[0]
        total *= self.serial
        total += self.slope * (s - self.pivot) * (t - self.pivot)
        total += self.level
        return total

    def derivatives(self, s: FloatArray, t: FloatArray) -> FloatArray:
        """The derivatives of C(s, t) in every parameter, which is the second axis."""
        decay, power, log_lag, lateness = self._decay(s, t)
        out = np.empty((len(decay), len(self), *decay.shape[1:]))
        out[:, 0], out[:, 2], out[:, 7] = 1.0, decay, 0.0
        s, t = s - self.pivot, t - self.pivot
        np.multiply(s, t, out=out[:, 1])
        np.subtract(-self.slope * s, self.slope * t, out=out[:, 3])
        decay *= self.serial
        power *= decay
        np.multiply(power, self.shape, out=out[:, 4])
        np.multiply(power, -log_lag, out=out[:, 5])
        np.multiply(decay, lateness, out=out[:, 6])
        return out

    def of_measurements(self, series: Series, batch: Blocks) -> FloatArray:
        """Each block's matrix, (block, width, width). Its padding is that of the identity."""
        time = series.time[batch.rows]
        return self._finish(self.between(time[:, :, None], time[:, None]), series, batch)

    def with_derivatives(self, series: Series, batch: Blocks) -> tuple[FloatArray, FloatArray]:
        """`of_measurements`, and its derivatives: (block, parameter, width, width)."""
        time = series.time[batch.rows]
        derivatives = self.derivatives(time[:, :, None], time[:, None])
        _diagonal(derivatives[:, -1])[:] = 1 / series.count[batch.rows]
        matrix = self.slope * derivatives[:, 1] + self.serial * derivatives[:, 2] + self.level
        return self._finish(matrix, series, batch), derivatives

    def _finish(self, matrix: FloatArray, series: Series, batch: Blocks) -> FloatArray:
        matrix[~batch.real] = matrix.swapaxes(1, 2)[~batch.real] = 0.0
        _diagonal(matrix)[:] += np.where(batch.real, self.nugget / series.count[batch.rows], 1.0)
        return matrix

    def _decay(self, s: FloatArray, t: FloatArray) -> tuple[FloatArray, ...]:
        log_lag = np.log(np.abs(s - t) + 1e-100) - self.log_range
        power, lateness = np.exp(self.shape * log_lag), np.tanh(s / 2) + np.tanh(t / 2)
        return np.exp(self.growth * lateness - np.minimum(power, 100.0)), power, log_lag, lateness


def _diagonal(matrices: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("bii->bi", matrices))  # a view that can be written to


def precision(matrix: FloatArray, batch: Blocks) -> tuple[FloatArray, FloatArray]:
    """The inverse of each block's matrix, with zeros in the padding, and its log determinant.

    Inverting the Cholesky factors row by row, all at once, takes half the time of LAPACK's inverse.
    """
    try:
        root = np.asarray(np.linalg.cholesky(matrix), np.float64)
    except np.linalg.LinAlgError:  # from rounding, with a smooth process and next to no nugget
        return np.linalg.inv(matrix) * batch.real[:, :, None], np.linalg.slogdet(matrix)[1]
    diagonal = 1 / _diagonal(root)
    root *= -diagonal[:, :, None]
    _diagonal(root)[:] = diagonal * batch.real
    for j in range(1, root.shape[1]):
        root[:, j, None, :j] = root[:, j, None, :j] @ root[:, :j, :j]
    return np.ascontiguousarray(root.swapaxes(1, 2)) @ root, -2 * np.log(diagonal).sum(axis=1)
