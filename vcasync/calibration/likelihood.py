"""Fit a regression and its residuals' covariance together, by Fisher scoring."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcasync.calibration.covariance import Covariance, precision
from vcasync.calibration.series import Blocks, Series, in_batches
from vcasync.support.arrays import FloatArray, IntArray, row_batches
from vcasync.support.threads import in_threads

SUBSAMPLE = 2_000  # blocks; a larger cohort starts from the fit to this many
_INFORMING = 1_000  # blocks, from which such a cohort takes the information of the covariance
_MAX_STEPS = 60
_MAX_HALVINGS = 8

# Columns: level, slope, serial, pivot, log_range, shape, growth, nugget.
_START = np.array([0.15, 0.02, 0.75, 0.0, 1.0, 1.0, 0.0, 0.05])
# Real covariates often have a large level. From `_START` a subsample tends to trade it for a long
# range, and the way back, on all the data, takes many steps.
_QUICK_START = np.array([0.45, 0.02, 0.4, 0.0, 0.0, 1.0, 0.0, 0.1])
_LOWER = np.array([0.0, 0.0, 0.0, -20.0, -7.0, 0.2, -5.0, 1e-6])
_UPPER = np.array([1e3, 1e3, 1e3, 20.0, 5.0, 2.0, 5.0, 1e3])
_LONGEST_STEP = np.array([1e3, 1e3, 1e3, 2.0, 1.0, 0.5, 1.0, 1e3])
_IS_VARIANCE = np.array([True, True, True, False, False, False, False, True])
_KEEP_AT_LEAST = np.array([0.0, 0.0, 0.1, 0.0, 0.0, 0.0, 0.0, 0.02])  # of a variance, each step
# A weak pull toward the start settles what the data leave open, such as the range of a serial
# part that has no variance.
_PULL = 1 / np.array([10.0, 10.0, 10.0, 3.0, 2.0, 0.5, 1.0, 10.0]) ** 2


@dataclass(frozen=True)
class Process:
    """A covariate's model: values = predictors · coefficients + a residual process."""

    series: Series
    predictors: FloatArray  # (row, predictor)
    residuals: FloatArray  # (row,)
    coefficients: FloatArray  # (predictor,)
    covariance: Covariance
    influence: FloatArray  # (subject, parameter): the coefficients, then the covariance
    converged: bool


@dataclass(frozen=True)
class _Point:
    """The penalized log-likelihood at one value of the parameters."""

    parameters: FloatArray  # (parameter,)
    value: float
    gradient: FloatArray  # (parameter,)
    information: FloatArray  # (parameter, parameter)
    scores: FloatArray  # (block, parameter)


@dataclass(frozen=True)
class _Likelihood:
    series: Series
    values: FloatArray  # (row,)
    predictors: FloatArray  # (row, predictor)
    ridge: FloatArray  # (predictor,)
    batches: list[Blocks]
    weights: FloatArray  # (block,)
    share: float  # of the blocks, which stand for all in the covariance's information

    def at(self, parameters: FloatArray) -> _Point:
        k = len(self.ridge)
        covariance = Covariance(*parameters[k:])
        residuals = self.values - self.predictors @ parameters[:k]
        pull = np.r_[self.ridge, _PULL]
        away = parameters - np.r_[np.zeros(k), _START]
        value, information = -0.5 * pull @ away**2, np.diag(pull)
        scores = np.empty((len(self.weights), len(parameters)))

        def part(batch: Blocks) -> tuple[float, FloatArray, FloatArray]:
            """Fill in the scores. Returns the value, and the two blocks of the information."""
            weights = self.weights[batch.blocks]
            matrix, derivatives = covariance.with_derivatives(self.series, batch)
            inverse, log_determinant = precision(matrix, batch)
            r, x = residuals[batch.rows], self.predictors.take(batch.rows, axis=0)
            alpha = np.einsum("bij,bj->bi", inverse, r)

            surprise = batch.triangle.fold(alpha[:, :, None] * alpha[:, None] - inverse)
            scores[batch.blocks, :k] = (alpha[:, None] @ x)[:, 0]
            scores[batch.blocks, k:] = 0.5 * (derivatives @ surprise[..., None])[..., 0]

            weighted = (inverse * weights[:, None, None]) @ x
            some, stand_for = _sample(inverse, weights, self.share)
            traces = _traces(batch.triangle.unpack(derivatives[some]), inverse[some])
            return (
                -0.5 * float(weights @ (log_determinant + np.einsum("bi,bi->b", alpha, r))),
                x.reshape(-1, k).T @ weighted.reshape(-1, k),
                0.5 * np.tensordot(stand_for, traces, 1),
            )

        for more, of_mean, of_covariance in in_threads(part, self.batches, "Calibration"):
            value += more
            information[:k, :k] += of_mean
            information[k:, k:] += of_covariance
        scores *= self.weights[:, None]
        return _Point(parameters, value, scores.sum(axis=0) - pull * away, information, scores)


def _sample(
    inverse: FloatArray, weights: FloatArray, share: float
) -> tuple[slice | IntArray, FloatArray]:
    """A systematic sample of at least `share` of the blocks, and the weight that each stands for.

    The information depends on the times and not on the values, so a sample gives it well. But a few
    near ties can hold most of the nugget's, so a block's chance grows with its part in that.
    """
    if share == 1:
        return slice(None), weights
    part = weights * np.einsum("bij,bij->b", inverse, inverse)
    chance = (max(share, 1 / len(part)) * (part / part.mean()).clip(1)).clip(max=1)
    some = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    return some, weights[some] / chance[some]


def _traces(derivatives: FloatArray, inverse: FloatArray) -> FloatArray:
    """tr(C⁻¹ Dⱼ C⁻¹ Dₖ) for each block: (block, parameter, parameter)."""
    n, m, width, _ = derivatives.shape
    products = (derivatives.reshape(n, -1, width) @ inverse).reshape(derivatives.shape)
    turned = products.swapaxes(2, 3).reshape(n, m, -1)
    return products.reshape(n, m, -1) @ turned.swapaxes(1, 2)


def _step(point: _Point) -> FloatArray:
    """The scoring step that stays within the bounds."""
    from scipy.optimize import lsq_linear

    k = len(point.parameters) - len(_START)
    now, information = point.parameters[k:], point.information[k:, k:]
    floor = np.where(_IS_VARIANCE, _KEEP_AT_LEAST * now, now - _LONGEST_STEP)
    low, high = np.maximum(_LOWER, floor) - now, np.minimum(_UPPER - now, _LONGEST_STEP)
    scale = np.sqrt(np.diag(information))
    root = np.linalg.cholesky(information / np.outer(scale, scale) + 1e-8 * np.eye(len(now)))
    target = np.linalg.solve(root, point.gradient[k:] / scale)
    bounded = lsq_linear(root.T, target, (low * scale, high * scale), method="bvls").x
    mean = np.linalg.solve(point.information[:k, :k], point.gradient[:k])
    return np.concatenate([mean, np.clip(bounded / scale, low, high)])


def _maximize(likelihood: _Likelihood, start: FloatArray, tolerance: float) -> tuple[_Point, bool]:
    point = likelihood.at(start)
    for _ in range(_MAX_STEPS):
        step = _step(point)
        if step @ (point.gradient - 0.5 * point.information @ step) < tolerance:
            return point, True
        for _ in range(_MAX_HALVINGS):
            trial = likelihood.at(point.parameters + step)
            if trial.value > point.value:
                break
            step /= 2
        else:
            return point, True
        gain, point = trial.value - point.value, trial
        if gain < tolerance / 10:
            return point, True
    return point, False


def fit_process(
    series: Series,
    values: FloatArray,
    predictors: FloatArray,
    ridge: FloatArray,
    *,
    seed: int,
    tolerance: float = 0.05,
    quick: bool = False,
) -> Process:
    """Maximize the Gaussian likelihood, until a step would gain less than `tolerance`.

    `values` have a variance near one, and `ridge` is the prior precision of each coefficient. If
    `quick`, a large cohort takes fewer steps, and the covariance's information from some blocks.
    """
    start, size, weights = series.blocks()
    by_row = series.weights[series.subject]
    gram = sum((predictors[r].T * by_row[r]) @ predictors[r] for r in row_batches(len(values)))
    coefficients = np.linalg.solve(gram + np.diag(ridge), (by_row * values) @ predictors)
    variance = max(float(np.var(values - predictors @ coefficients)), 1e-3)
    is_large = len(start) > 2 * SUBSAMPLE
    quick, first = (True, _QUICK_START) if quick and is_large else (False, _START)
    parameters = np.r_[coefficients, np.where(_IS_VARIANCE, variance * first, first)]

    stages = [(np.arange(len(start)), tolerance)]
    if is_large:
        # Chance alone puts a subsample's maximum half a unit per parameter from the cohort's.
        some = np.random.default_rng(seed).choice(len(start), SUBSAMPLE, replace=False)
        stages.insert(0, (some, len(parameters) / 2 if quick else tolerance))
    for blocks, enough in stages:
        batches = list(in_batches(start[blocks], size[blocks]))
        share = min(_INFORMING / len(blocks), 1.0) if quick else 1.0
        likelihood = _Likelihood(series, values, predictors, ridge, batches, weights[blocks], share)
        point, converged = _maximize(likelihood, parameters, enough)
        parameters = point.parameters

    # A variance that is estimated at zero may not be zero, so it keeps its influence. Its scores
    # do not sum to zero, and are centred.
    scores = point.scores - np.outer(weights / weights.sum(), point.scores.sum(axis=0))
    owners = series.subject[start], np.arange(len(start))
    by_subject = sparse.csr_array((np.ones(len(start)), owners), (len(series.size), len(start)))
    scale = np.sqrt(np.diag(point.information))
    inverse = np.linalg.pinv(point.information / np.outer(scale, scale), 1e-10, hermitian=True)
    coefficients = parameters[: len(ridge)]
    return Process(
        series=series,
        predictors=predictors,
        residuals=values - predictors @ coefficients,
        coefficients=coefficients,
        covariance=Covariance(*parameters[len(ridge) :]),
        influence=by_subject @ scores @ (inverse / np.outer(scale, scale)),
        converged=converged,
    )
