"""Linear combinations of coefficients, for contrasts and predictions."""

from dataclasses import dataclass

import numpy as np

from vcasync.inference.pooling import pooled_df
from vcasync.support.arrays import FloatArray


@dataclass(frozen=True)
class Combination:
    """a'θ at each of some points, with its standard error and degrees of freedom: (point,)."""

    estimate: FloatArray
    se: FloatArray
    df: FloatArray


def _quadratic(vector: FloatArray, matrix: FloatArray) -> FloatArray:
    """The quadratic form v′Mv at each point."""
    form: FloatArray = np.einsum("pj,pjk,pk->p", vector, matrix, vector)
    return form


def combine(
    weights: FloatArray,
    estimate: FloatArray,
    covariance: FloatArray,
    leverage_products: FloatArray,
    deviations: FloatArray | None = None,
) -> Combination:
    """A linear combination of coefficients at each of some points.

    Its leverages are taken to be those of the coefficients, mixed in proportion to the variance
    that each brings, which is exact for one coefficient and Satterthwaite's rule for several.

    Parameters
    ----------
    weights, estimate : (point, coefficient) arrays
        The combination's weights, and the coefficients.
    covariance : (point, coefficient, coefficient) array
        The covariance of the coefficients.
    leverage_products : (point, coefficient, coefficient) array
        The products of their scaled leverages, as `Influence.shares` gives them.
    deviations : (point, coefficient, imputation) array, optional
        How the coefficients of a pooled fit vary between imputations; see `pooling`.
    """
    variance = np.maximum(_quadratic(weights, covariance), 0.0)
    within = np.diagonal(covariance, axis1=1, axis2=2)
    if deviations is not None:
        within = np.maximum(within - np.sum(deviations**2, axis=2), 0.0)
    share = weights**2 * within
    total = share.sum(axis=1, keepdims=True)
    share /= np.where(total > 0, total, 1.0)
    with np.errstate(divide="ignore"):
        df = 1 / np.abs(_quadratic(share, leverage_products))
    if deviations is not None:
        df = pooled_df(df, variance, np.einsum("pj,pjm->pm", weights, deviations))
    return Combination((weights * estimate).sum(axis=1), np.sqrt(variance), df)
