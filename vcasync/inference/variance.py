"""Covariances, degrees of freedom and bootstrap draws, from each subject's influence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vcasync.inference.influence import Influence, Products
from vcasync.support.arrays import FloatArray, batches
from vcasync.support.progress import track

_BATCH = 2**21
_DENSE = 0.04  # above this share of non-zeros, dense products are faster than sparse ones
_FEW_SUBJECTS = 2_000
ROUNDING = 1e-10  # of a curve's largest standard error


@dataclass(frozen=True)
class Uncertainty:
    """What bands, tests and contrasts need. The coefficients are the curves, then the constants.

    The leverages of each coefficient are scaled to sum to one, so that the diagonal of their
    products is one over its degrees of freedom.
    """

    covariance: Products
    leverage: Products
    curve_draws: FloatArray  # (draw, curve, time)
    constant_draws: FloatArray  # (draw, constant)


def _root(stacked: sparse.csr_array, shared: FloatArray, *, dense: bool) -> FloatArray:
    """A matrix R with R R' = Σᵢ IFᵢ IFᵢ' that follows the estimates' units exactly."""
    if dense:
        by_subject, own = stacked.tocsc(), np.zeros((stacked.shape[0],) * 2)
        for part in batches(np.full(stacked.shape[1], stacked.shape[0]), _BATCH):
            block = by_subject[:, part].toarray()
            own += block @ block.T
    else:
        own = (stacked @ stacked.T).toarray()
    cross = stacked @ shared.T
    return _square_root(np.block([[own, cross], [cross.T, shared @ shared.T]]))


def _square_root(covariance: FloatArray) -> FloatArray:
    se = np.sqrt(np.diag(covariance).clip(0))
    scale = np.where(se > 0, se, 1.0)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.asarray(se[:, None] * (vectors * np.sqrt(eigenvalues.clip(0))) @ vectors.T)


def normal_draws(covariance: FloatArray, n_draws: int, seed: int | None) -> FloatArray:
    """Draws with this covariance, for what the fit kept none of: (draw, coefficient)."""
    normal = np.random.default_rng(seed or 0).standard_normal((n_draws, len(covariance)))
    return normal @ _square_root(covariance).T


def bootstrap(
    influence: Influence, multiplier: str, n_draws: int, seed: int
) -> tuple[FloatArray, FloatArray]:
    """Draws of Σᵢ uᵢ IFᵢ, with one multiplier per subject for all times and terms."""
    p, n_times, m = influence.loading.shape
    shared, size = influence.parameters, len(influence.local) * n_times
    n_subjects = shared.shape[1]
    stacked = sparse.csr_array(sparse.vstack(influence.local) if size else (0, n_subjects))
    dense = stacked.nnz > _DENSE * size * n_subjects
    left: FloatArray | sparse.csr_array = stacked
    # Normal multipliers give exactly N(0, Σ IF IF'), which is cheaper to draw for a large cohort.
    if multiplier == "normal" and n_subjects > max(_FEW_SUBJECTS, (size + m) ** 3 / n_draws / 20):
        left, shared = np.split(_root(stacked, shared, dense=dense), [size])
    elif dense and size * n_subjects < 8 * _BATCH:
        left = stacked.toarray()

    rng, n = np.random.default_rng(seed), shared.shape[1]
    curves, parameters = np.zeros((n_draws, p * n_times)), np.empty((n_draws, m))
    for part in track(batches(np.full(n_draws, n + p * n_times), _BATCH), "Bootstrap"):
        shape = (part.stop - part.start, n)
        u = (
            rng.standard_normal(shape)
            if multiplier == "normal"
            else np.sign(rng.random(shape) - 0.5)
        )
        curves[part, :size], parameters[part] = u @ left.T, u @ shared.T
        if (bias := influence.bias) is not None:
            parameters[part] += rng.standard_normal((len(u), bias.shape[1])) @ bias.T
        if m:
            curves[part] += parameters[part] @ influence.loading.reshape(p * n_times, m).T
    return curves.reshape(n_draws, p, n_times), parameters[:, : influence.n_constants]


def uncertainty(fit: Any, options: Any) -> Uncertainty:
    """All inference for a fit. It is NaN wherever an estimate is."""
    products = fit.influence.products()
    # The sandwich goes with normal quantiles: infinite degrees of freedom.
    leverage = Products(*(options.jackknife * part for part in fit.leverage))
    covariance = products.by_time
    curve_draws, constant_draws = bootstrap(
        fit.influence, options.multiplier, options.n_boot, options.seed
    )
    # An exact fit, as change from baseline has at baseline, leaves only rounding for an error.
    variance = np.einsum("tjj->jt", covariance)[: len(fit.curves)]
    curve, time = np.nonzero(variance <= ROUNDING**2 * variance.max(axis=1, initial=0)[:, None])
    curve_draws[:, curve, time] = covariance[time, curve, :] = covariance[time, :, curve] = 0
    curve, time = np.nonzero(np.isnan(fit.curves))
    curve_draws[:, curve, time] = np.nan
    for matrix in (covariance, leverage.by_time):
        matrix[time, curve, :] = matrix[time, :, curve] = np.nan
    return Uncertainty(products, leverage, curve_draws, constant_draws)
