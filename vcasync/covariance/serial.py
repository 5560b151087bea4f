"""A level for each subject, an exponential serial part and a nugget, in time linear in the rows.

The serial part is Markov. With φ the correlation of each row with the one before, L = I − φ·shift
and Q = diag(1 − φ²), its correlation matrix is L⁻¹ Q L⁻ᵀ, so nothing larger than a tridiagonal
matrix is ever solved. Tied times, where φ = 1, need no special care.
"""

from dataclasses import dataclass

import numpy as np

from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.timeline import Timeline

_LEAST_NUGGET = 0.02  # of the variance
_LONG_SERIES = 32  # rows; a longer series counts as this many in the likelihood
_SAMPLE = 6_000  # rows, which are plenty for three parameters
_PRIOR_SD = 3.0  # on the logit and log scales; it settles only what the data leave open


def _solve_tridiagonal(pivots: FloatArray, below: FloatArray, values: FloatArray) -> FloatArray:
    """(L D L')⁻¹ times each row of `values`, for a unit bidiagonal L."""
    from scipy.linalg.lapack import dpttrs

    return values / pivots if len(pivots) == 1 else np.asarray(dpttrs(pivots, below, values.T)[0].T)


def _runs(visits: Timeline) -> tuple[IntArray, IntArray]:
    """Each subject's first row, and their number of rows."""
    first = np.flatnonzero(np.diff(visits.subject, prepend=-1))
    return first, np.diff(first, append=len(visits.subject))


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
        memory, (first, size) = self._memory(visits), _runs(visits)
        # Backward in time the correlation matrix is L⁻ᵀ Q L⁻¹, which is what LAPACK solves for.
        fresh = np.append(1 - memory**2, 1.0).clip(1e-200)
        product = _solve_tridiagonal(1 / (self.serial * fresh + 1e-300), -memory, values)
        product += self.nugget * values
        product += np.repeat(self.level * np.add.reduceat(values, first, axis=1), size, axis=1)
        return product

    def solve(self, visits: Timeline, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """C⁻¹ times each row of `values`, and each subject's log determinant."""
        from scipy.linalg.lapack import dpttrf

        memory, (first, size) = self._memory(visits), _runs(visits)
        # Without the level, C = L⁻¹ T L⁻ᵀ for the tridiagonal T = serial Q + nugget L L'.
        squares = np.append(0.0, memory**2)
        pivots, below = (
            self.serial * (1 - squares) + self.nugget * (1 + squares),
            -self.nugget * memory,
        )
        if len(below):
            pivots, below, _ = dpttrf(pivots, below)
        solved = np.vstack([values, np.ones(len(pivots))])
        solved[:, 1:] -= memory * solved[:, :-1]
        solved = _solve_tridiagonal(pivots, below, solved)
        solved[:, :-1] -= memory * solved[:, 1:]
        # The level is an update of rank one.
        sums = self.level * np.add.reduceat(solved, first, axis=1)
        solved[:-1] -= solved[-1] * np.repeat(sums[:-1] / (1 + sums[-1]), size, axis=1)
        return solved[:-1], np.add.reduceat(np.log(pivots), first) + np.log1p(sums[-1])


def fit_serial(visits: Timeline, residuals: FloatArray, weights: FloatArray) -> SerialCovariance:
    """Maximize the Gaussian likelihood of `residuals`, given each subject's weight."""
    from scipy.optimize import minimize
    from scipy.special import expit

    unit = float(visits.time.std()) or 1.0
    if (stride := len(residuals) // _SAMPLE) > 1:
        rows = visits.subject % stride == visits.subject[0] % stride
        visits, residuals = Timeline(visits.subject[rows], visits.time[rows]), residuals[rows]
    first, size = _runs(visits)
    weights = weights[visits.subject[first]]
    weights = weights / weights.mean() * np.minimum(1, _LONG_SERIES / size)
    n_rows, mean_square = weights @ size, float(np.mean(residuals**2))
    standard = residuals / np.sqrt(mean_square)

    def covariance(x: FloatArray, variance: float) -> SerialCovariance:
        nugget = _LEAST_NUGGET + (1 - _LEAST_NUGGET) * expit(x[0])
        shares = (1 - nugget) * expit(x[1]), (1 - nugget) * expit(-x[1]), nugget
        level, serial, nugget = (float(variance * share) for share in shares)
        return SerialCovariance(level, serial, nugget, unit * float(np.exp(x[2])))

    def profile(x: FloatArray) -> tuple[float, float]:
        """The best variance, and the mean log determinant of the correlation."""
        (solved,), log_determinant = covariance(x, 1.0).solve(visits, standard[None])
        squares = np.add.reduceat(solved * standard, first)
        return float(weights @ squares / n_rows), float(weights @ log_determinant / n_rows)

    def loss(x: FloatArray) -> float:
        variance, log_determinant = profile(x)
        return float(np.log(variance) + log_determinant + x @ x / _PRIOR_SD**2 / n_rows)

    best = minimize(
        loss,
        np.zeros(3),
        method="L-BFGS-B",
        jac="3-point",
        bounds=[(-12, 12)] * 3,
        options={"ftol": 1e-11, "gtol": 1e-7},
    ).x
    return covariance(best, mean_square * profile(best)[0])
