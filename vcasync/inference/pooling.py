"""Rubin's rules, which combine the estimates from m imputed data sets (Rubin, 1987).

The pooled estimate is the mean of the m estimates. Its covariance is T = W + (1 + 1/m) B, where W
is the mean of their covariances and B is the covariance between them.

B is kept as "deviations": an array D, whose last axis runs over the imputations, with
D D′ = (1 + 1/m) B. A linear function of the estimates has the same function of D as its own
deviations, so every contrast and prediction gets its own degrees of freedom.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vcasync.support.arrays import FloatArray

_LARGEST_DF = 1e9  # beyond which F is χ², and some versions of SciPy lose accuracy
_STREAM = 1987  # keeps these draws apart from the bootstrap's, which has the same seed


def scaled_deviations(estimates: FloatArray) -> FloatArray:
    """The deviations D of (imputation, ...) `estimates`, as (..., imputation)."""
    m = len(estimates)
    centred = estimates - estimates.mean(axis=0)
    return np.asarray(np.moveaxis(centred, 0, -1) * np.sqrt((1 + 1 / m) / (m - 1)))


def missing_information(variance: FloatArray, deviations: FloatArray) -> FloatArray:
    """The fraction of missing information (1 + 1/m) B / T, for estimates of total `variance` T."""
    between = np.sum(deviations**2, axis=-1)
    return np.asarray(np.minimum(between / np.where(variance == 0, 1.0, variance), 1.0))


def _inverse_observed_df(complete_df: FloatArray, fraction: FloatArray) -> FloatArray:
    """One over Barnard and Rubin's observed-data degrees of freedom; zero for normal quantiles."""
    with np.errstate(divide="ignore"):
        inverse = 1 / complete_df
    observed_share = np.maximum(1 - fraction, 1e-6)
    with np.errstate(invalid="ignore"):
        return np.asarray(inverse * (1 + 3 * inverse) / (1 + inverse) / observed_share)


def pooled_df(
    complete_df: FloatArray, variance: FloatArray, deviations: FloatArray | None
) -> FloatArray:
    """The degrees of freedom of pooled estimates, by Barnard and Rubin (1999).

    Parameters
    ----------
    complete_df : (...) array
        Those that the estimates would have if nothing were missing. They may be infinite.
    variance : (...) array
        The total variance T of each estimate.
    deviations : (..., imputation) array or None
        None stands for a fit that was not pooled, which keeps its `complete_df`.
    """
    if deviations is None:
        return complete_df
    m = deviations.shape[-1]
    fraction = missing_information(variance, deviations)
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (fraction**2 / (m - 1) + _inverse_observed_df(complete_df, fraction)))


def pooled_draws(
    draws: Sequence[FloatArray], deviations: FloatArray, seed: int | None
) -> FloatArray:
    """Draws of the error of pooled estimates, whose covariance is T: (draw, ...).

    The error within imputations is taken from each fit's draws in turn. It is not their mean,
    whose variance would depend on whether the fits share a seed. The error between imputations is
    D u for normal multipliers u, which are the same for all estimates with one seed.

    Parameters
    ----------
    draws : sequence of (draw, ...) arrays
        Each fit's bootstrap draws. The result has as many as the fit with the fewest.
    deviations : (..., imputation) array
    seed : int or None
    """
    m = len(draws)
    n_draws = min(map(len, draws))
    multipliers = np.random.default_rng([seed or 0, _STREAM]).standard_normal((n_draws, m))
    pooled = np.tensordot(multipliers, deviations, (1, -1))
    for i, own in enumerate(draws):
        pooled[i::m] += own[i:n_draws:m]
    return pooled


class JointTest(NamedTuple):
    """An F test."""

    statistic: float
    df_denom: float


def joint_test(
    estimate: FloatArray, covariance: FloatArray, deviations: FloatArray, complete_df: float
) -> JointTest:
    """The D₁ test that several pooled estimates are all zero (Li, Raghunathan and Rubin, 1991).

    A few imputations cannot estimate a whole matrix B, so the test takes it to be proportional to
    W. Its degrees of freedom are limited by those of the observed data, as Barnard and Rubin's are.

    Parameters
    ----------
    estimate : (k,) array
        Some may be linear functions of the others.
    covariance : (k, k) array
        Their total covariance T.
    deviations : (k, imputation) array
    complete_df : float
        The denominator's degrees of freedom if nothing were missing.
    """
    se = np.sqrt(np.diag(covariance))
    if not (np.isfinite(estimate).all() and (se > 0).all()):
        return JointTest(np.nan, np.nan)
    t_values = estimate / se
    between = deviations @ deviations.T / np.outer(se, se)
    within = covariance / np.outer(se, se) - between
    precision = np.linalg.pinv(within, 1e-12, hermitian=True)
    k = round(np.trace(precision @ within))
    increase = max(float(np.trace(precision @ between)) / k, 1e-12)  # Rubin's r, on average
    statistic = float(t_values @ precision @ t_values) / (k * (1 + increase))

    between_df = k * (deviations.shape[1] - 1)
    if k == 1 or between_df <= 4:
        df = between_df * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    else:
        df = 4 + (between_df - 4) * (1 + (1 - 2 / between_df) / increase) ** 2
    observed = _inverse_observed_df(np.array(complete_df), np.array(increase / (1 + increase)))
    return JointTest(statistic, float(1 / (1 / min(df, _LARGEST_DF) + observed)))
