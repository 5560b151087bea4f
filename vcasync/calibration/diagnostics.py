"""How well a covariate's model fits its readings, and how much it can predict.

The checks are the empirical variogram against the fitted one (Diggle, Heagerty, Liang and Zeger,
2002, Analysis of Longitudinal Data, 2nd edition, chapters 3 and 5), and leave-one-out
cross-validation of each reading from the subject's others.
"""

from dataclasses import dataclass

import numpy as np

from vcasync.calibration.covariance import precision
from vcasync.calibration.covariate import Trajectories
from vcasync.calibration.likelihood import Process
from vcasync.calibration.series import Blocks, in_batches
from vcasync.inference.units import SUBJECTS, Units
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.threads import in_threads

NOT_CONVERGED = "its likelihood did not converge"
_MAX_BLOCKS = 20_000
# Short lags decide the predictions, so their bins are the narrowest.
_LAG_QUANTILES = np.array([0.03, 0.08, 0.15, 0.25, 0.37, 0.5, 0.63, 0.76, 0.89])
N_LAG_BINS = len(_LAG_QUANTILES) + 1

# A fit is poor if it misses by an amount that matters, and by more than chance allows.
_STANDARD_ERRORS = 4.0
_VARIOGRAM_MISS = 0.1  # of the residual variance
_SLOPE_MISS = 0.1
_FEWEST_SUBJECTS = 15  # below this, a standard error is itself too unsure to judge by


@dataclass(frozen=True)
class Variogram:
    """Half the mean squared difference of two residuals of one subject: (bin,), NaN if empty."""

    lag: FloatArray
    empirical: FloatArray
    fitted: FloatArray
    se: FloatArray  # of empirical − fitted


@dataclass(frozen=True)
class Diagnostics:
    """One covariate's checks, in the units of the covariate and of time.

    Residuals are what time and the response clock's covariates leave of it.
    """

    variogram: Variogram
    residual_sd: float
    measurement_error_sd: float
    held_out_r2: float  # of each residual, predicted from the subject's other measurements
    held_out_slope: float  # of the residual on that prediction; 1 if it is calibrated
    explained: float  # the share of residual variance predicted at the response's visits
    n_repeated: int  # subjects measured at two times or more
    n_unmeasured: int
    reliability: float  # the share of one reading's residual variance that is not measurement error
    misfit: str | None  # why the fit is poor, if it is


def _ratio(
    top: FloatArray,
    bottom: FloatArray,
    subject: IntArray,
    group: IntArray,
    n_groups: int,
    units: Units,
) -> tuple[FloatArray, FloatArray]:
    """The ratio estimator Σ top / Σ bottom in each group, and its linearized standard error.

    Parameters
    ----------
    top, bottom
        Each item's part in the numerator and the denominator.
    subject
        Each item's subject.
    group, n_groups
        Each item's group, and the number of groups.
    units
        The units of independence. The error is the larger of those by subject and by unit.
    """
    cell = subject * n_groups + group
    n_cells = (subject.max() + 1) * n_groups
    above = np.bincount(cell, top, n_cells).reshape(-1, n_groups)
    below = np.bincount(cell, bottom, n_cells).reshape(-1, n_groups)
    total = np.where(below.any(axis=0), below.sum(axis=0), np.nan)
    ratio = above.sum(axis=0) / total
    deviations = above - ratio * below
    by_subject = np.sum(deviations**2, axis=0)
    by_unit = np.sum(units.total(deviations.T) ** 2, axis=1)
    se = np.sqrt(np.maximum(by_subject, by_unit)) / total
    return ratio, np.where(np.count_nonzero(below, axis=0) >= _FEWEST_SUBJECTS, se, np.nan)


def _pairs(process: Process, batch: Blocks, matrix: FloatArray) -> FloatArray:
    """Each pair's block, lag, and observed and expected half squared difference: (4, pair)."""
    i, j = np.triu_indices(batch.rows.shape[1], 1)
    time = process.series.time[batch.rows]
    residuals = process.residuals[batch.rows]
    columns = (
        batch.blocks[:, None],
        time[:, j] - time[:, i],
        (residuals[:, j] - residuals[:, i]) ** 2 / 2,
        (matrix[:, i, i] + matrix[:, j, j]) / 2 - matrix[:, i, j],
    )
    return np.stack(np.broadcast_arrays(*columns))[:, batch.real[:, j]]


def _held_out(process: Process, batch: Blocks, matrix: FloatArray) -> FloatArray:
    """Each row's block, time, residual, and prediction from the other rows: (4, row).

    The error of that prediction is (C⁻¹r)ᵢ / (C⁻¹)ᵢᵢ, so nothing is refitted.
    """
    inverse = precision(matrix, batch)[0]
    residuals = process.residuals[batch.rows]
    diagonal = np.where(batch.real, np.einsum("bii->bi", inverse), 1.0)
    predicted = residuals - np.einsum("bij,bj->bi", inverse, residuals) / diagonal
    columns = batch.blocks[:, None], process.series.time[batch.rows], residuals, predicted
    return np.stack(np.broadcast_arrays(*columns))[:, batch.real]


def _variogram(
    pairs: FloatArray, subject: IntArray, weights: FloatArray, units: Units
) -> Variogram:
    """Average the result of `_pairs` in bins of the lag, given each pair's subject and weight."""
    _, lag, empirical, fitted = pairs
    # The margin keeps lags that are equal, but for rounding, in one bin.
    edges = np.quantile(lag, _LAG_QUANTILES, method="nearest") * (1 + 1e-6)
    bins = np.searchsorted(edges, lag)
    total, *sums = (np.bincount(bins, weights * v, N_LAG_BINS) for v in (1, lag, empirical, fitted))
    lag_mean, observed, expected = np.array(sums) / np.where(total > 0, total, np.nan)
    se = _ratio(weights * (empirical - fitted), weights, subject, bins, N_LAG_BINS, units)[1]
    return Variogram(lag_mean, observed, expected, se)


def _slopes(
    rows: FloatArray, subject: IntArray, weights: FloatArray, units: Units
) -> tuple[FloatArray, FloatArray]:
    """The held-out slope and its standard error: overall, then in each third of the times."""
    _, time, residual, predicted = rows
    third = np.searchsorted(np.quantile(time, [1 / 3, 2 / 3], method="nearest"), time)
    sums = weights * residual * predicted, weights * predicted**2, subject
    overall = _ratio(*sums, np.zeros_like(third), 1, units)
    slope, se = np.hstack([overall, _ratio(*sums, third, 3, units)])
    return slope, se


def _misfit(variogram: Variogram, variance: float, slope: FloatArray, se: FloatArray) -> str | None:
    """Why the model fits poorly, or None. `slope` and `se` are those of `_slopes`."""
    miss = np.abs(variogram.empirical - variogram.fitted)
    if (miss > np.maximum(_VARIOGRAM_MISS * variance, _STANDARD_ERRORS * variogram.se)).any():
        return "its fitted variogram misses the empirical one"
    if (np.abs(slope - 1) > np.maximum(_SLOPE_MISS, _STANDARD_ERRORS * se)).any():
        return "its held-out values do not follow their predictions with a slope of 1"
    return None


def diagnose(
    paths: Trajectories, converged: bool, seed: int, units: Units = SUBJECTS
) -> Diagnostics:
    """Check a covariate's model, and what it predicts at the response's visits.

    Parameters
    ----------
    paths
        The fitted subjects' trajectories.
    converged
        Whether the likelihood was maximized.
    seed
        Draws the subjects that stand for a large cohort.
    units
        The units of independence.
    """
    process = paths.process
    series = process.series
    scale = paths.model.trend.scale
    start, size, weights = series.blocks()
    blocks = np.flatnonzero(size > 1)
    if len(blocks) > _MAX_BLOCKS:
        blocks = np.random.default_rng(seed).choice(blocks, _MAX_BLOCKS, replace=False)
    owners, owner = np.unique(series.subject[start[blocks]], return_inverse=True)
    units = units.restricted(owners)
    weights = weights[blocks]

    def part(batch: Blocks) -> tuple[FloatArray, FloatArray]:
        matrix = process.covariance_of(batch).of_readings(series, batch)
        return _pairs(process, batch, matrix), _held_out(process, batch, matrix)

    parts = in_threads(part, list(in_batches(start[blocks], size[blocks])), "Calibration")
    pairs, rows = map(np.hstack, zip(*parts, strict=True))
    of_pair = pairs[0].astype(np.intp)
    of_row = rows[0].astype(np.intp)

    variogram = _variogram(pairs, owner[of_pair], weights[of_pair], units)
    slope, slope_se = _slopes(rows, owner[of_row], weights[of_row], units)
    _, _, residuals, predicted = rows
    # The floor is the nugget's, for a covariate that the regression fits exactly.
    variance = max(float(np.average(residuals**2, weights=weights[of_row])), 1e-6)
    error = float(np.average((residuals - predicted) ** 2, weights=weights[of_row]))
    visits = paths.times
    measured = series.weights[visits.subject] * (series.size[visits.subject] > 0)
    explained = float(np.average(paths.kriged**2, weights=measured))
    nuggets = np.broadcast_to(process.covariances.nugget, len(series.size))
    nugget = float(np.average(nuggets, weights=series.weights * series.size))
    # A row that averages several readings has only a part of one reading's error.
    averaged_away = nugget * (
        1 - np.average(1 / series.count, weights=series.weights[series.subject])
    )
    misfit: str | None = NOT_CONVERGED
    if converged:
        misfit = _misfit(variogram, variance, slope, slope_se)
    return Diagnostics(
        variogram=Variogram(
            variogram.lag * series.standardize.unit,
            *(v * scale**2 for v in (variogram.empirical, variogram.fitted, variogram.se)),
        ),
        residual_sd=scale * variance**0.5,
        measurement_error_sd=scale * nugget**0.5,
        held_out_r2=1 - error / variance,
        held_out_slope=float(slope[0]),
        explained=min(explained / variance, 1.0),
        n_repeated=int((series.size > 1).sum()),
        n_unmeasured=int((series.size == 0).sum()),
        reliability=max(1 - nugget / float(variance + averaged_away), 0.0),
        misfit=misfit,
    )
