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
        decay = self._decay(s, t)[0]
        return self.level + self.slope * (s - self.pivot) * (t - self.pivot) + self.serial * decay

    def derivatives(self, s: FloatArray, t: FloatArray) -> FloatArray:
        """The derivatives of C(s, t) in every parameter: (parameter, ...)."""
        decay, power, log_lag = self._decay(s, t)
        serial = self.serial * decay
        out = np.empty((len(self), *decay.shape))
        out[0] = 1.0
        out[1] = (s - self.pivot) * (t - self.pivot)
        out[2] = decay
        out[3] = self.slope * (2 * self.pivot - s - t)
        out[4] = serial * power * self.shape
        out[5] = -serial * power * log_lag
        out[6] = serial * (np.tanh(s / 2) + np.tanh(t / 2))
        out[7] = 0.0
        return out

    def of_measurements(self, series: Series, batch: Blocks) -> tuple[FloatArray, FloatArray]:
        """Each block's matrix, (block, width, width), and its derivatives, (parameter, ...).

        The padding of a matrix is that of the identity.
        """
        time = series.time[batch.rows]
        derivatives = self.derivatives(time[:, :, None], time[:, None, :])
        matrix = self.level + self.slope * derivatives[1] + self.serial * derivatives[2]
        matrix *= batch.real[:, :, None] & batch.real[:, None, :]
        place, share = np.arange(time.shape[1]), 1 / series.count[batch.rows]
        matrix[:, place, place] += np.where(batch.real, self.nugget * share, 1.0)
        derivatives[-1][:, place, place] = share
        return matrix, derivatives

    def _decay(self, s: FloatArray, t: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        log_lag = np.log(np.abs(s - t) + 1e-100) - self.log_range
        power = np.exp(self.shape * log_lag)
        spread = self.growth * np.tanh(s / 2) + self.growth * np.tanh(t / 2)
        return np.exp(spread - np.minimum(power, 100.0)), power, log_lag


def precision(matrix: FloatArray, batch: Blocks) -> FloatArray:
    """The inverse of each block's matrix, with zeros in the padding."""
    return np.asarray(np.linalg.inv(matrix) * batch.real[:, :, None], dtype=float)
