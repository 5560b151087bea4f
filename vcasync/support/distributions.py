"""Student's t and its relatives, where infinite degrees of freedom mean the normal."""

from numbers import Real

import numpy as np

from vcasync.errors import VcasyncError
from vcasync.support.arrays import FloatArray

# Past this, Student's t is the normal to eight digits, and older SciPy loses accuracy.
_NORMAL_DF = 1e9
_LEAST_PROCESS_DF = 3.0  # below this, a t process has all but poles


def check_alpha(alpha: object) -> float:
    """`alpha` as a float strictly between 0 and 1."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise VcasyncError(
            f"alpha must be a number between 0 and 1, not {alpha!r}. For 95% confidence, "
            "give alpha=0.05."
        )
    return float(alpha)


def t_quantile(tail: float, df: FloatArray) -> FloatArray:
    """The value that Student's t exceeds with probability `tail`."""
    from scipy.special import ndtri, stdtrit

    quantile = np.full(df.shape, -ndtri(tail))
    student = ~(df >= _NORMAL_DF)
    quantile[student] = -stdtrit(df[student], tail)
    return quantile


def t_pvalue(t: FloatArray, df: FloatArray) -> FloatArray:
    """The two-sided p-value of `t`."""
    from scipy.special import ndtr, stdtr

    normal = df >= _NORMAL_DF
    student_tail = stdtr(np.where(normal, 1.0, df), -np.abs(t))
    return 2 * np.where(normal, ndtr(-np.abs(t)), student_tail)


def t_to_z(t: FloatArray, df: FloatArray) -> FloatArray:
    """The normal deviate with the tail probability of ``abs(t)``."""
    from scipy.special import ndtri

    tail = t_pvalue(t, df) / 2
    nu = np.minimum(df, _NORMAL_DF)
    # Wallace's (1959) approximation keeps the statistic finite where the tail underflows.
    far = (8 * nu + 1) / (8 * nu + 3) * np.sqrt(nu * np.log1p(t**2 / nu))
    deviate = np.where(tail < 1e-300, far, np.abs(ndtri(tail)))
    return np.where(df >= _NORMAL_DF, np.abs(t), deviate)


def t_process_to_z(t: FloatArray, df: FloatArray) -> FloatArray:
    """The level that a normal process crosses as often as a t process crosses ``abs(t)``.

    A studentized curve can leave a band by a dip in its estimated error too, so its supremum has
    a heavier tail than one time has. The rates of upcrossing are proportional to exp(−z²/2) and to
    (1 + t²/ν)^(−(ν − 1)/2): see Worsley (1994), Advances in Applied Probability 26, 13-42.
    """
    nu = np.clip(df, _LEAST_PROCESS_DF, _NORMAL_DF)
    return np.asarray(np.minimum(np.sqrt((nu - 1) * np.log1p(t**2 / nu)), t_to_z(t, df)))


def t_process_level(z: float, df: FloatArray) -> FloatArray:
    """The inverse of `t_process_to_z`."""
    from scipy.special import ndtr

    nu = np.clip(df, _LEAST_PROCESS_DF, _NORMAL_DF)
    level = np.sqrt(nu * np.expm1(z**2 / (nu - 1)))
    return np.asarray(np.maximum(level, t_quantile(float(ndtr(-z)), df)))


def hotelling(statistic: float, k: int, df: float) -> tuple[float, float]:
    """From Wald's χ² `statistic` on k estimates to an F statistic and its denominator df.

    A covariance that is estimated on few degrees of freedom makes the statistic Hotelling's T²
    (Tipton and Pustejovsky, 2015). Both results are NaN if they are too few for k estimates.
    """
    remaining = df - k + 1
    if not remaining > 0:
        return np.nan, np.nan
    return statistic / k * (1 - (k - 1) / df), remaining


def wald_statistic(estimate: FloatArray, covariance: FloatArray) -> float:
    """Wald's χ² statistic for the hypothesis that all of the (k,) `estimate` is zero.

    It is NaN unless every estimate is finite and has a positive variance.
    """
    se = np.sqrt(np.diag(covariance))
    if not (np.isfinite(estimate).all() and (se > 0).all()):
        return np.nan
    t = estimate / se
    correlation = covariance / np.outer(se, se)
    return float(t @ np.linalg.pinv(correlation, hermitian=True) @ t)


def wald_pvalue(estimate: FloatArray, covariance: FloatArray, df: float) -> float:
    """The p-value of the Wald test that all of `estimate` is zero.

    For k estimates with this (k, k) `covariance`, the statistic over k is referred to the F
    distribution on k and `df` degrees of freedom. For one estimate that is the t test.
    """
    from scipy.special import chdtrc

    statistic = wald_statistic(estimate, covariance)
    k = len(estimate)
    if df >= _NORMAL_DF:
        return float(chdtrc(k, statistic))
    return f_pvalue(statistic / k, k, df)


def f_pvalue(statistic: float, k: int, df: float) -> float:
    """The upper tail of the F distribution on `k` and `df` degrees of freedom."""
    from scipy.special import fdtrc

    return float(fdtrc(k, min(df, _NORMAL_DF), statistic))
