"""The covariance of one subject's residuals, with time and values on standard scales.

    C(s, t) = level + slope (s − pivot)(t − pivot)
              + serial g(s) g(t) exp(−(|s − t| / range)^shape),

plus a nugget on each measurement's own variance. The first line is a random intercept and
slope, written so that every constraint is a bound. g(t) = exp(growth · tanh(t / 2)) lets the
serial variance rise or fall over the study.
"""

from typing import NamedTuple

import numpy as np

from vcasync.calibration.series import Blocks, Series, Times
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

    def between(self, s: Times, t: Times) -> FloatArray:
        """C(s, t), for times that broadcast."""
        total = self._decay(s, t)[0]
        total *= self.serial
        total += self.slope * (s.time - self.pivot) * (t.time - self.pivot)
        total += self.level
        return total

    def derivatives(self, s: Times, t: Times) -> FloatArray:
        """The derivatives of C(s, t) in every parameter, which is the second axis."""
        decay, power, log_lag, lateness = self._decay(s, t)
        out = np.empty((len(decay), len(self), *decay.shape[1:]))
        out[:, 0], out[:, 2], out[:, 7] = 1.0, decay, 0.0
        u, v = s.time - self.pivot, t.time - self.pivot
        np.multiply(u, v, out=out[:, 1])
        np.multiply(u + v, -self.slope, out=out[:, 3])
        decay *= self.serial
        power *= decay
        np.multiply(power, self.shape, out=out[:, 4])
        np.multiply(power, -log_lag, out=out[:, 5])
        np.multiply(decay, lateness, out=out[:, 6])
        return out

    def of_measurements(self, series: Series, batch: Blocks) -> FloatArray:
        """Each block's matrix, (block, width, width). Its padding is that of the identity."""
        return self._finish(self.between(*_pairs(series, batch)), series, batch)

    def with_derivatives(self, series: Series, batch: Blocks) -> tuple[FloatArray, FloatArray]:
        """`of_measurements`, and its derivatives as triangles: (block, parameter, entry)."""
        derivatives = self.derivatives(*_pairs(series, batch))
        derivatives[:, -1, batch.triangle.place.diagonal()] = 1 / series.count[batch.rows]
        packed = self.slope * derivatives[:, 1] + self.serial * derivatives[:, 2] + self.level
        return self._finish(packed, series, batch), derivatives

    def _finish(self, packed: FloatArray, series: Series, batch: Blocks) -> FloatArray:
        matrix = batch.triangle.unpack(packed)
        matrix[~batch.real] = matrix.swapaxes(1, 2)[~batch.real] = 0.0
        _diagonal(matrix)[:] += np.where(batch.real, self.nugget / series.count[batch.rows], 1.0)
        return matrix

    def _decay(self, s: Times, t: Times) -> tuple[FloatArray, ...]:
        log_lag = np.log(np.abs(s.time - t.time) + 1e-100) - self.log_range
        power, lateness = np.exp(self.shape * log_lag), s.lateness + t.lateness
        return np.exp(self.growth * lateness - np.minimum(power, 100.0)), power, log_lag, lateness


def _pairs(series: Series, batch: Blocks) -> tuple[Times, Times]:
    times, entries = series.times.take(batch.rows), batch.triangle
    return times.take(entries.row, 1), times.take(entries.column, 1)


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
