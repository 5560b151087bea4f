"""Errors and tests by cluster, for the checks that have scores by subject and no jackknife.

Summing scores by cluster is enough when clusters are many. When they are few, the sum of squares is
too small, since each cluster pulls the estimate toward itself, and it is noisy. Both are allowed
for here from each cluster's share of the information: the first as in Mancl and DeRouen (2001), and
the second by Satterthwaite's degrees of freedom.
"""

import numpy as np

from vcasync.inference.units import Units
from vcasync.support.arrays import FloatArray

_LARGEST_SHARE = 0.99  # so that an estimate from one cluster alone gets a wide error, and not 0/0


def _shares(squares: FloatArray, units: Units) -> tuple[FloatArray, FloatArray]:
    """Each unit's share of the (row, subject) `squares`, and each row's degrees of freedom."""
    by_unit = units.total(squares) + 1e-300
    shares = by_unit / by_unit.sum(axis=1, keepdims=True)
    df = 1 / np.sum(shares**2, axis=1) - 1
    return shares.clip(max=_LARGEST_SHARE), df.clip(min=1)


def errors(influence: FloatArray, units: Units) -> tuple[FloatArray, FloatArray]:
    """Standard errors and degrees of freedom, from the (estimate, subject) `influence`."""
    shares, df = _shares(influence**2, units)
    return np.linalg.norm(units.total(influence) / (1 - shares), axis=1), df


def score_pvalue(scores: FloatArray, units: Units) -> float:
    """The p-value for the hypothesis that the (score, subject) `scores` have mean zero.

    The score statistic of independent subjects is divided by the mean design effect of the
    clusters, and referred to an F distribution. That is the second-order correction of Rao and
    Scott (1984), Annals of Statistics 12, 46-60. Unlike a Wald test it inverts no covariance over
    clusters, so it works with fewer clusters than scores.
    """
    from scipy.special import fdtrc

    scaled = scores / np.linalg.norm(scores, axis=1, keepdims=True).clip(1e-150)
    variances, axes = np.linalg.eigh(scaled @ scaled.T)
    is_kept = variances > 1e-8
    if not is_kept.any():
        return 1.0
    whitened = (axes[:, is_kept] / np.sqrt(variances[is_kept])).T @ scaled
    total = whitened.sum(axis=1, keepdims=True)
    shares, df = _shares(np.sum(whitened**2, axis=0, keepdims=True), units)
    left_out = (units.total(whitened) - shares * total) / (1 - shares)
    design_effects = left_out @ left_out.T
    trace = np.trace(design_effects)
    if not trace > 0:
        return 1.0
    n_effective = trace**2 / np.sum(design_effects**2)
    return float(fdtrc(n_effective, n_effective * df[0], np.sum(total**2) / trace))


def at_least_clustered(pvalue: float, scores: FloatArray, units: Units) -> float:
    """The larger of a test's `pvalue` by subject, and the `score_pvalue` of any clusters."""
    if units.are_subjects:
        return pvalue
    return max(pvalue, score_pvalue(scores, units))
