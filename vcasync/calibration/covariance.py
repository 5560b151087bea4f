"""The covariance of one subject's residuals, with time and values on standard scales.

    C(s, t) = level + slope (s − pivot)(t − pivot)
              + serial g(s) g(t) exp(−(|s − t| / range)^shape),

plus a nugget, the variance of measurement error, on each reading's own variance. The first line is
a random intercept and slope, written so that every constraint is a bound. The second is serial
correlation of the powered exponential family, where g(t) = exp(growth · tanh(t / 2)) lets its
variance rise or fall over the study. The three parts are those of Diggle (1988), An approach to
the analysis of repeated measurements, Biometrics 44, 959-971.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vcasync.calibration.series import Blocks, Series, Times
from vcasync.support.arrays import FloatArray, IntArray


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


N_PARAMETERS = 8
_NUGGET = 7
# Which variances change together between groups: (component, parameter).
COMPONENTS = np.array(
    [
        [1, 1, 0, 0, 0, 0, 0, 0],  # the random intercept and slope
        [0, 0, 1, 0, 0, 0, 0, 0],  # the serial part
        [0, 0, 0, 0, 0, 0, 0, 1],  # measurement error
    ],
    dtype=float,
)


@dataclass(frozen=True)
class SubjectCovariances:
    """The covariance function of each of some subjects, who are the first axis of every array.

    A subject's three variance components are the common ones times exp(x′a), where x holds their
    baseline covariates and each component has its own a. This is the log-linear variance function
    of Harvey (1976), Econometrica 44, 461-465. Without covariates all subjects are alike.
    """

    common: Covariance
    log_ratios: FloatArray  # (component, covariate): each a
    covariates: FloatArray  # (subject, covariate)

    def take(self, subjects: IntArray) -> "SubjectCovariances":
        return SubjectCovariances(self.common, self.log_ratios, self.covariates[subjects])

    @property
    def ratios(self) -> FloatArray:
        """Each own parameter over the common one: (subject, parameter), or one row for all."""
        if not self.log_ratios.size:
            return np.ones((1, N_PARAMETERS))
        return np.asarray(np.exp(self.covariates @ self.log_ratios.T @ COMPONENTS))

    @property
    def own(self) -> FloatArray:
        """The subjects' own parameters: (subject, parameter), or one row for all."""
        return self.ratios * self.common

    @property
    def nugget(self) -> FloatArray:
        return self.own[:, _NUGGET]

    def _variances(self, ndim: int) -> list[Any]:
        """The level, slope and serial variances, shaped to multiply arrays with `ndim` axes."""
        if not self.log_ratios.size:
            return list(self.common[:3])
        return [column.reshape(-1, *[1] * (ndim - 1)) for column in self.own[:, :3].T]

    def between(self, s: Times, t: Times) -> FloatArray:
        """C(s, t), for times that broadcast."""
        total = self._serial_correlation(s, t)[0]
        level, slope, serial = self._variances(total.ndim)
        total *= serial
        total += slope * (s.time - self.common.pivot) * (t.time - self.common.pivot)
        total += level
        return total

    def derivatives(self, s: Times, t: Times) -> FloatArray:
        """The derivatives of C(s, t) in the subject's own parameters, which are the second axis."""
        decay, power, log_lag, growth_covariate = self._serial_correlation(s, t)
        _, slope, serial = self._variances(decay.ndim)
        from_pivot_s = s.time - self.common.pivot
        from_pivot_t = t.time - self.common.pivot

        out = np.empty((len(decay), N_PARAMETERS, *decay.shape[1:]))
        out[:, 0] = 1.0
        np.multiply(from_pivot_s, from_pivot_t, out=out[:, 1])
        out[:, 2] = decay
        np.multiply(from_pivot_s + from_pivot_t, -slope, out=out[:, 3])
        decay *= serial
        power *= decay
        np.multiply(power, self.common.shape, out=out[:, 4])
        np.multiply(power, -log_lag, out=out[:, 5])
        np.multiply(decay, growth_covariate, out=out[:, 6])
        out[:, _NUGGET] = 0.0
        return out

    def from_derivatives(self, derivatives: FloatArray) -> FloatArray:
        """C itself, from its `derivatives`. It is linear in the three variances."""
        level, slope, serial = self._variances(derivatives.ndim - 1)
        return np.asarray(
            level * derivatives[:, 0] + slope * derivatives[:, 1] + serial * derivatives[:, 2]
        )

    def chain_rule(self, derivatives: FloatArray) -> FloatArray:
        """From derivatives in the subjects' own parameters to those in the model's.

        `derivatives` is (subject, ..., parameter). The model's parameters are the common ones, and
        then the log ratios, component by component.
        """
        if not self.log_ratios.size:
            return derivatives
        by_subject = (len(derivatives), *[1] * (derivatives.ndim - 2), -1)
        in_common = derivatives * self.ratios.reshape(by_subject)
        by_component = (in_common * self.common) @ COMPONENTS.T
        in_log_ratios = by_component[..., None] * self.covariates.reshape(by_subject)[..., None, :]
        return np.concatenate([in_common, in_log_ratios.reshape(*derivatives.shape[:-1], -1)], -1)

    def of_readings(self, series: Series, batch: Blocks) -> FloatArray:
        """Each block's matrix, (block, width, width). Its padding is that of the identity."""
        return self._with_nugget(self.between(*_pairs(series, batch)), series, batch)

    def with_derivatives(self, series: Series, batch: Blocks) -> tuple[FloatArray, FloatArray]:
        """`of_readings`, and its derivatives as packed triangles: (block, parameter, entry)."""
        derivatives = self.derivatives(*_pairs(series, batch))
        derivatives[:, _NUGGET, batch.triangle.place.diagonal()] = 1 / series.count[batch.rows]
        return self._with_nugget(self.from_derivatives(derivatives), series, batch), derivatives

    def _with_nugget(self, packed: FloatArray, series: Series, batch: Blocks) -> FloatArray:
        matrix = batch.triangle.unpack(packed)
        matrix[~batch.real] = 0.0
        matrix.swapaxes(1, 2)[~batch.real] = 0.0
        error_variance = self.nugget[:, None] / series.count[batch.rows]
        _diagonal(matrix)[:] += np.where(batch.real, error_variance, 1.0)
        return matrix

    def _serial_correlation(self, s: Times, t: Times) -> tuple[FloatArray, ...]:
        """g(s) g(t) exp(−power), with the parts of it that the derivatives need."""
        log_lag = np.log(np.abs(s.time - t.time) + 1e-100) - self.common.log_range
        power = np.exp(self.common.shape * log_lag)
        growth_covariate = s.growth_covariate + t.growth_covariate
        decay = np.exp(self.common.growth * growth_covariate - np.minimum(power, 100.0))
        return decay, power, log_lag, growth_covariate


def _pairs(series: Series, batch: Blocks) -> tuple[Times, Times]:
    """The two times of each entry of each block's packed matrix."""
    times = series.times.take(batch.rows)
    return times.take(batch.triangle.row, 1), times.take(batch.triangle.column, 1)


def _diagonal(matrices: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("bii->bi", matrices))  # a view that can be written to


def precision(matrix: FloatArray, batch: Blocks) -> tuple[FloatArray, FloatArray]:
    """The inverse of each block's matrix, with zeros in the padding, and its log determinant.

    The Cholesky factors are inverted by forward substitution, one row of all of them at a time,
    which takes half the time of LAPACK's inverse.
    """
    try:
        root = np.asarray(np.linalg.cholesky(matrix), np.float64)
    except np.linalg.LinAlgError:  # from rounding, with a smooth process and next to no nugget
        return np.linalg.inv(matrix) * batch.real[:, :, None], np.linalg.slogdet(matrix)[1]
    inverse_diagonal = 1 / _diagonal(root)
    root *= -inverse_diagonal[:, :, None]
    _diagonal(root)[:] = inverse_diagonal * batch.real
    for j in range(1, root.shape[1]):
        root[:, j, None, :j] = root[:, j, None, :j] @ root[:, :j, :j]
    inverse = np.ascontiguousarray(root.swapaxes(1, 2)) @ root
    return inverse, -2 * np.log(inverse_diagonal).sum(axis=1)
