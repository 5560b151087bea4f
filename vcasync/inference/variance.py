"""Covariances, degrees of freedom and bootstrap draws, from each subject's influence."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcasync.estimators.protocol import Estimates
from vcasync.smoothing.influence import Influence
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

    covariance: FloatArray  # (time, coefficient, coefficient)
    constant_covariance: FloatArray  # (constant, constant)
    leverage_products: FloatArray  # (time, coefficient, coefficient)
    constant_leverage_products: FloatArray  # (constant, constant)
    curve_draws: FloatArray  # (draw, curve, time)
    constant_draws: FloatArray  # (draw, constant)


def _row_sums(matrix: sparse.csr_array) -> FloatArray:
    return np.asarray(matrix @ np.ones(matrix.shape[1]))


def products(influence: Influence) -> tuple[FloatArray, FloatArray]:
    """Σᵢ IFᵢ IFᵢ' among all coefficients at each time, and among the constants."""
    p, n_times, q = influence.loading.shape
    shared = influence.shared @ influence.shared.T
    direct = np.zeros((n_times, p + q, p + q))
    direct[:, p:, p:] = shared
    for j, local in enumerate(influence.local):
        direct[:, j, p:] = direct[:, p:, j] = local @ influence.shared.T
        for k, other in enumerate(influence.local[: j + 1]):
            direct[:, j, k] = direct[:, k, j] = _row_sums(local.multiply(other))
    if influence.loading.any():
        mixing = np.tile(np.eye(p + q), (n_times, 1, 1))
        mixing[:, :p, p:] = influence.loading.transpose(1, 0, 2)
        direct = mixing @ direct @ mixing.transpose(0, 2, 1)
    return direct, shared


def _leverage_products(leverage: Influence) -> tuple[FloatArray, FloatArray]:
    by_time, constants = products(leverage)
    shared = leverage.shared.sum(axis=1)
    totals = np.tile(np.pad(shared, (len(leverage.local), 0)), (len(by_time), 1))
    for j, local in enumerate(leverage.local):
        totals[:, j] = _row_sums(local)
    totals[totals <= 0] = np.nan
    return by_time / totals[:, :, None] / totals[:, None, :], constants / np.outer(shared, shared)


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
    covariance = np.block([[own, cross], [cross.T, shared @ shared.T]])
    se = np.sqrt(np.diag(covariance))
    scale = np.where(se > 0, se, 1.0)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.asarray(se[:, None] * (vectors * np.sqrt(eigenvalues.clip(0))) @ vectors.T)


def bootstrap(
    influence: Influence, multiplier: str, n_draws: int, seed: int
) -> tuple[FloatArray, FloatArray]:
    """Draws of Σᵢ uᵢ IFᵢ, with one multiplier per subject for all times and terms."""
    p, n_times, q = influence.loading.shape
    n_subjects, size = influence.shared.shape[1], p * n_times
    stacked = sparse.csr_array(sparse.vstack(influence.local) if p else (0, n_subjects))
    dense = stacked.nnz > _DENSE * size * n_subjects
    left: FloatArray | sparse.csr_array = stacked
    shared = influence.shared
    # Normal multipliers give exactly N(0, Σ IF IF'), which is cheaper to draw for a large cohort.
    if multiplier == "normal" and n_subjects > max(_FEW_SUBJECTS, (size + q) ** 3 / n_draws / 20):
        left, shared = np.split(_root(stacked, shared, dense=dense), [size])
    elif dense and size * n_subjects < 8 * _BATCH:
        left = stacked.toarray()

    rng, n = np.random.default_rng(seed), shared.shape[1]
    curves, constants = np.empty((n_draws, size)), np.empty((n_draws, q))
    for part in track(batches(np.full(n_draws, n + size), _BATCH), "Bootstrap"):
        shape = (part.stop - part.start, n)
        u = (
            rng.standard_normal(shape)
            if multiplier == "normal"
            else np.sign(rng.random(shape) - 0.5)
        )
        curves[part], constants[part] = u @ left.T, u @ shared.T
        if q:
            curves[part] += constants[part] @ influence.loading.reshape(size, q).T
    return curves.reshape(n_draws, p, n_times), constants


def uncertainty(estimates: Estimates, multiplier: str, n_draws: int, seed: int) -> Uncertainty:
    """All inference for a fit. It is NaN wherever an estimate is."""
    covariance, constant_covariance = products(estimates.influence)
    leverage, constant_leverage = _leverage_products(estimates.leverage)
    curve_draws, constant_draws = bootstrap(estimates.influence, multiplier, n_draws, seed)
    # An exact fit, as change from baseline has at baseline, leaves only rounding for an error.
    variance = np.einsum("tjj->jt", covariance)[: len(estimates.curves)]
    curve, time = np.nonzero(variance <= ROUNDING**2 * variance.max(axis=1, initial=0)[:, None])
    curve_draws[:, curve, time] = covariance[time, curve, :] = covariance[time, :, curve] = 0
    curve, time = np.nonzero(np.isnan(estimates.curves))
    curve_draws[:, curve, time] = np.nan
    for matrix in (covariance, leverage):
        matrix[time, curve, :] = matrix[time, :, curve] = np.nan
    return Uncertainty(
        covariance, constant_covariance, leverage, constant_leverage, curve_draws, constant_draws
    )
