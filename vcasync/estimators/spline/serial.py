"""The residuals' covariance within a subject: a random intercept, a serial part and a nugget.

This is the model of Diggle (1988), with exponential correlation. Every operation on it here takes
time linear in the rows, since the serial part is a continuous-time AR(1) process. With φ the
correlation of each row with the one before, L = I − φ·shift and Q = diag(1 − φ²), its correlation
matrix is L⁻¹ Q L⁻ᵀ, so nothing larger than a tridiagonal matrix is ever solved. Tied times, where
φ = 1, need no special care.
"""

from dataclasses import dataclass

import numpy as np

from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray

_LEAST_NUGGET = 0.02  # as a share of the variance
_LONG_SERIES = 32  # rows; a longer series counts as this many in the likelihood
_SAMPLE = 6_000  # rows, which are plenty for three parameters
_PRIOR_SD = 3.0  # on the logit and log scales; it settles only what the data leave open


def _solve_tridiagonal(pivots: FloatArray, below: FloatArray, values: FloatArray) -> FloatArray:
    """Solve a tridiagonal system for each row of `values`, given its LDL' factorization.

    `pivots` is the diagonal of D, and `below` the subdiagonal of the unit bidiagonal L.
    """
    from scipy.linalg.lapack import dpttrs

    if len(pivots) == 1:
        return values / pivots
    return np.asarray(dpttrs(pivots, below, values.T)[0].T)


@dataclass(frozen=True)
class SerialCovariance:
    """C(s, t) = level + serial · exp(−|s − t| / range), plus the nugget on the diagonal."""

    level: float  # the variance of the random intercept
    serial: float  # the variance of the serial part
    nugget: float  # the variance of the independent error
    range: float  # the lag at which the serial correlation falls to 1/e

    def _autocorrelation(self, visits: Timeline) -> FloatArray:
        """φ for each row but the first, which is zero where a subject begins."""
        lag = np.where(np.diff(visits.subject) == 0, np.diff(visits.time), np.inf)
        return np.exp(-lag / self.range)

    def multiply(self, visits: Timeline, values: FloatArray) -> FloatArray:
        """Multiply each row of (quantity, visit) `values` by C."""
        phi = self._autocorrelation(visits)
        first, size = visits.runs()
        # Backward in time the correlation matrix is L⁻ᵀ Q L⁻¹, which is what LAPACK solves for.
        innovation_variance = np.append(1 - phi**2, 1.0).clip(1e-200)
        pivots = 1 / (self.serial * innovation_variance + 1e-300)
        product = _solve_tridiagonal(pivots, -phi, values)
        product += self.nugget * values
        product += np.repeat(self.level * np.add.reduceat(values, first, axis=1), size, axis=1)
        return product

    def _factorize(self, phi: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The LDL' factors of the tridiagonal T = serial · Q + nugget · L L'.

        Without the random intercept, C = L⁻¹ T L⁻ᵀ.
        """
        from scipy.linalg.lapack import dpttrf

        squares = np.append(0.0, phi**2)
        diagonal = self.serial * (1 - squares) + self.nugget * (1 + squares)
        if not len(phi):
            return diagonal, phi
        pivots, below, _ = dpttrf(diagonal, -self.nugget * phi)
        return pivots, below

    def solve(self, visits: Timeline, values: FloatArray) -> FloatArray:
        """Multiply each row of (quantity, visit) `values` by C⁻¹."""
        phi = self._autocorrelation(visits)
        first, size = visits.runs()
        pivots, below = self._factorize(phi)
        # First without the random intercept, and for a row of ones too.
        solved = np.vstack([values, np.ones(len(pivots))])
        solved[:, 1:] -= phi * solved[:, :-1]
        solved = _solve_tridiagonal(pivots, below, solved)
        solved[:, :-1] -= phi * solved[:, 1:]
        # The random intercept has rank one in each subject: the Sherman–Morrison formula.
        sums = self.level * np.add.reduceat(solved, first, axis=1)
        solved[:-1] -= solved[-1] * np.repeat(sums[:-1] / (1 + sums[-1]), size, axis=1)
        return solved[:-1]

    def profile(
        self, visits: Timeline, residuals: FloatArray, weights: FloatArray
    ) -> tuple[float, float, FloatArray]:
        """The Gaussian deviance of `residuals`, with the overall scale of C profiled out.

        The differenced residuals e = L r have the covariance S = T + level · m m', where m = L 1.
        The deviance's derivative in S is H = S⁻¹ − a a' / scale, where a = S⁻¹ e. Since T is
        tridiagonal, the gradient needs only H m and the three middle diagonals of H.

        Parameters
        ----------
        visits, residuals : (row,)
            The rows, and their residuals.
        weights : (subject with rows,)
            Each subject's weight in the likelihood.

        Returns
        -------
        scale
            The multiple of C that fits best.
        deviance
            Minus twice the log likelihood there, for each row, up to a constant.
        gradient : (4,)
            Its derivatives in `level`, `serial`, `nugget` and the log of `range`.
        """
        from scipy.linalg.lapack import dtbtrs

        first, size = visits.runs()
        phi = np.append(0.0, self._autocorrelation(visits))
        pivots, below = self._factorize(phi[1:])
        weights = weights / (weights @ size)
        row_weights = np.repeat(weights, size)

        previous = np.append(0.0, residuals[:-1])
        e = residuals - phi * previous
        m = 1 - phi
        t_inverse_e, t_inverse_m = _solve_tridiagonal(pivots, below, np.array([e, m]))
        # From T⁻¹ to S⁻¹, by the Sherman–Morrison formula in each subject.
        shrinkage = 1 / (1 + self.level * np.add.reduceat(m * t_inverse_m, first))
        m_dot_a = np.repeat(shrinkage * np.add.reduceat(m * t_inverse_e, first), size)
        s_inverse_m = np.repeat(shrinkage, size) * t_inverse_m
        a = t_inverse_e - self.level * m_dot_a * t_inverse_m
        scale = float(row_weights @ (a * e))
        deviance = np.log(scale) + row_weights @ np.log(pivots) - weights @ np.log(shrinkage)

        # The diagonal of T⁻¹ obeys a recurrence, backward in time.
        recurrence = np.array([np.append(0.0, -(below**2)), np.ones(len(phi))])
        t_inverse_diagonal = dtbtrs(recurrence, 1 / pivots[:, None])[0][:, 0]
        scaled_a = a / scale
        rank_one = self.level * s_inverse_m
        h_m = row_weights * (s_inverse_m - scaled_a * m_dot_a)
        h_diagonal = row_weights * (t_inverse_diagonal - rank_one * t_inverse_m - a * scaled_a)
        s_inverse_below = -below * t_inverse_diagonal[1:] - rank_one[1:] * t_inverse_m[:-1]
        h_below = row_weights * np.append(0.0, s_inverse_below - a[1:] * scaled_a[:-1])

        # Half of the derivative in each φ, which enters T, m and e.
        by_phi = (self.nugget - self.serial) * phi * h_diagonal - self.nugget * h_below
        by_phi -= self.level * h_m
        by_phi -= row_weights * scaled_a * previous
        gradient = (
            h_m @ m,
            h_diagonal @ (1 - phi**2),
            h_diagonal @ (1 + phi**2) - 2 * h_below @ phi,
            -2 * by_phi @ (phi * np.log(phi.clip(1e-300))),
        )
        return scale, float(deviance), np.array(gradient)


def fit_serial(visits: Timeline, residuals: FloatArray, weights: FloatArray) -> SerialCovariance:
    """Estimate the covariance by Gaussian maximum likelihood, with a weak prior.

    Parameters
    ----------
    visits, residuals : (row,)
        The rows, and their residuals, which are taken to have mean zero. Of a large cohort, only
        evenly spaced subjects are used.
    weights : (subject,)
        Each subject's sampling weight.
    """
    from scipy.optimize import minimize
    from scipy.special import expit

    time_unit = float(visits.time.std()) or 1.0
    stride = len(residuals) // _SAMPLE
    if stride > 1:
        sampled = visits.subject % stride == visits.subject[0] % stride
        visits = Timeline(visits.subject[sampled], visits.time[sampled])
        residuals = residuals[sampled]
    first, size = visits.runs()
    weights = weights[visits.subject[first]]
    weights = weights / weights.mean() * np.minimum(1, _LONG_SERIES / size)
    n_rows = weights @ size
    mean_square = float(np.mean(residuals**2))
    standardized = residuals / np.sqrt(mean_square)

    def covariance(parameters: FloatArray, variance: float) -> SerialCovariance:
        """Split `variance`: first the nugget's share, and then the level's share of the rest."""
        nugget_logit, level_logit, log_range = parameters
        nugget_share = _LEAST_NUGGET + (1 - _LEAST_NUGGET) * expit(nugget_logit)
        return SerialCovariance(
            level=float(variance * ((1 - nugget_share) * expit(level_logit))),
            serial=float(variance * ((1 - nugget_share) * expit(-level_logit))),
            nugget=float(variance * nugget_share),
            range=time_unit * float(np.exp(log_range)),
        )

    def penalized_deviance(parameters: FloatArray) -> tuple[float, FloatArray]:
        candidate = covariance(parameters, 1.0)
        _, deviance, derivatives = candidate.profile(visits, standardized, weights)
        by_level, by_serial, by_nugget, by_log_range = derivatives
        level_share = expit(parameters[1])
        by_nugget_share = by_nugget - level_share * by_level - (1 - level_share) * by_serial
        gradient = (
            by_nugget_share * (1 - candidate.nugget) * expit(parameters[0]),
            (by_level - by_serial) * candidate.serial * level_share,
            by_log_range,
        )
        prior = parameters / _PRIOR_SD**2 / n_rows
        return deviance + float(parameters @ prior), gradient + 2 * prior

    best = minimize(
        penalized_deviance,
        np.zeros(3),
        method="L-BFGS-B",
        jac=True,
        bounds=[(-12, 12)] * 3,
        options={"ftol": 1e-11, "gtol": 1e-7},
    ).x
    scale, _, _ = covariance(best, 1.0).profile(visits, standardized, weights)
    return covariance(best, mean_square * scale)
