"""A level for each subject, an exponential serial part and a nugget, in time linear in the rows.

The serial part is Markov. With φ the correlation of each row with the one before, L = I − φ·shift
and Q = diag(1 − φ²), its correlation matrix is L⁻¹ Q L⁻ᵀ, so nothing larger than a tridiagonal
matrix is ever solved. Tied times, where φ = 1, need no special care.
"""

from dataclasses import dataclass

import numpy as np

from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray

_LEAST_NUGGET = 0.02  # of the variance
_LONG_SERIES = 32  # rows; a longer series counts as this many in the likelihood
_SAMPLE = 6_000  # rows, which are plenty for three parameters
_PRIOR_SD = 3.0  # on the logit and log scales; it settles only what the data leave open


def _solve_tridiagonal(pivots: FloatArray, below: FloatArray, values: FloatArray) -> FloatArray:
    """(L D L')⁻¹ times each row of `values`, for a unit bidiagonal L."""
    from scipy.linalg.lapack import dpttrs

    return values / pivots if len(pivots) == 1 else np.asarray(dpttrs(pivots, below, values.T)[0].T)


@dataclass(frozen=True)
class SerialCovariance:
    """C(s, t) = level + serial · exp(−|s − t| / range), plus the nugget on the diagonal."""

    level: float
    serial: float
    nugget: float
    range: float

    def _memory(self, visits: Timeline) -> FloatArray:
        """φ for each row but the first; zero where a subject begins."""
        lag = np.where(np.diff(visits.subject) == 0, np.diff(visits.time), np.inf)
        return np.exp(-lag / self.range)

    def multiply(self, visits: Timeline, values: FloatArray) -> FloatArray:
        """C times each row of `values`: (quantity, row)."""
        memory, (first, size) = self._memory(visits), visits.runs()
        # Backward in time the correlation matrix is L⁻ᵀ Q L⁻¹, which is what LAPACK solves for.
        fresh = np.append(1 - memory**2, 1.0).clip(1e-200)
        product = _solve_tridiagonal(1 / (self.serial * fresh + 1e-300), -memory, values)
        product += self.nugget * values
        product += np.repeat(self.level * np.add.reduceat(values, first, axis=1), size, axis=1)
        return product

    def _factor(self, memory: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Without the level, C = L⁻¹ T L⁻ᵀ for T = serial Q + nugget L L'. This factors T."""
        from scipy.linalg.lapack import dpttrf

        squares = np.append(0.0, memory**2)
        diagonal = self.serial * (1 - squares) + self.nugget * (1 + squares)
        return dpttrf(diagonal, -self.nugget * memory)[:2] if len(memory) else (diagonal, memory)

    def solve(self, visits: Timeline, values: FloatArray) -> FloatArray:
        """C⁻¹ times each row of `values`."""
        memory, (first, size) = self._memory(visits), visits.runs()
        pivots, below = self._factor(memory)
        solved = np.vstack([values, np.ones(len(pivots))])
        solved[:, 1:] -= memory * solved[:, :-1]
        solved = _solve_tridiagonal(pivots, below, solved)
        solved[:, :-1] -= memory * solved[:, 1:]
        # The level is an update of rank one.
        sums = self.level * np.add.reduceat(solved, first, axis=1)
        solved[:-1] -= solved[-1] * np.repeat(sums[:-1] / (1 + sums[-1]), size, axis=1)
        return solved[:-1]

    def profile(
        self, visits: Timeline, residuals: FloatArray, weights: FloatArray
    ) -> tuple[float, float, FloatArray]:
        """The best multiple of C for `residuals`, the deviance per row there, and its gradient.

        `weights` are by subject. The gradient is in the three variances and the log of the range.
        With e = L r and m = L 1, the covariance of e is S = T + level · m m', and the deviance
        follows S by H = S⁻¹ − a a' / multiple, where a = S⁻¹ e. Only H m and H's band are needed.
        """
        from scipy.linalg.lapack import dtbtrs

        memory, (first, size) = self._memory(visits), visits.runs()
        pivots, below = self._factor(memory)
        weights = weights / (weights @ size)
        by_row, phi = np.repeat(weights, size), np.append(0.0, memory)
        earlier = np.append(0.0, residuals[:-1])
        e, m = residuals - phi * earlier, 1 - phi
        a, v = _solve_tridiagonal(pivots, below, np.array([e, m]))
        shrink = 1 / (1 + self.level * np.add.reduceat(m * v, first))
        m_a, shrunk = (
            np.repeat(shrink * np.add.reduceat(m * a, first), size),
            np.repeat(shrink, size) * v,
        )
        a = a - self.level * m_a * v
        multiple = float(by_row @ (a * e))
        deviance = np.log(multiple) + by_row @ np.log(pivots) - weights @ np.log(shrink)

        # The diagonal of T⁻¹ obeys a recurrence, backward in time.
        steps = np.array([np.append(0.0, -(below**2)), np.ones(len(phi))])
        inverse = dtbtrs(steps, 1 / pivots[:, None])[0][:, 0]
        b, u = a / multiple, self.level * shrunk
        h_m, on = by_row * (shrunk - b * m_a), by_row * (inverse - u * v - a * b)
        off = by_row * np.append(0.0, -below * inverse[1:] - u[1:] * v[:-1] - a[1:] * b[:-1])
        in_phi = (self.nugget - self.serial) * phi * on - self.nugget * off - self.level * h_m
        in_phi -= by_row * b * earlier
        gradient = (
            h_m @ m,
            on @ (1 - phi**2),
            on @ (1 + phi**2) - 2 * off @ phi,
            -2 * in_phi @ (phi * np.log(phi.clip(1e-300))),
        )
        return multiple, float(deviance), np.array(gradient)


def fit_serial(visits: Timeline, residuals: FloatArray, weights: FloatArray) -> SerialCovariance:
    """Maximize the Gaussian likelihood of `residuals`, given each subject's weight."""
    from scipy.optimize import minimize
    from scipy.special import expit

    unit = float(visits.time.std()) or 1.0
    if (stride := len(residuals) // _SAMPLE) > 1:
        rows = visits.subject % stride == visits.subject[0] % stride
        visits, residuals = Timeline(visits.subject[rows], visits.time[rows]), residuals[rows]
    first, size = visits.runs()
    weights = weights[visits.subject[first]]
    weights = weights / weights.mean() * np.minimum(1, _LONG_SERIES / size)
    n_rows, mean_square = weights @ size, float(np.mean(residuals**2))
    standard = residuals / np.sqrt(mean_square)

    def covariance(x: FloatArray, variance: float) -> SerialCovariance:
        nugget = _LEAST_NUGGET + (1 - _LEAST_NUGGET) * expit(x[0])
        shares = (1 - nugget) * expit(x[1]), (1 - nugget) * expit(-x[1]), nugget
        level, serial, nugget = (float(variance * share) for share in shares)
        return SerialCovariance(level, serial, nugget, unit * float(np.exp(x[2])))

    def loss(x: FloatArray) -> tuple[float, FloatArray]:
        at = covariance(x, 1.0)
        _, deviance, (level, serial, nugget, log_range) = at.profile(visits, standard, weights)
        share, prior = expit(x[1]), x / _PRIOR_SD**2 / n_rows
        gradient = (
            (nugget - share * level - (1 - share) * serial) * (1 - at.nugget) * expit(x[0]),
            (level - serial) * at.serial * share,
            log_range,
        )
        return deviance + float(x @ prior), gradient + 2 * prior

    best = minimize(
        loss,
        np.zeros(3),
        method="L-BFGS-B",
        jac=True,
        bounds=[(-12, 12)] * 3,
        options={"ftol": 1e-11, "gtol": 1e-7},
    ).x
    return covariance(
        best, mean_square * covariance(best, 1.0).profile(visits, standard, weights)[0]
    )
