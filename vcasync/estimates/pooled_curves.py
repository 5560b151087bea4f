"""Rubin's rules for curves that each imputation derives from its own subjects' covariates."""

from collections.abc import Sequence

import numpy as np

from vcasync.estimates import derived
from vcasync.estimates.estimate import CurveValues, Estimate
from vcasync.estimates.fitted import Fitted
from vcasync.inference.pooling import pooled_df, pooled_draws, scaled_deviations
from vcasync.support.arrays import FloatArray


def pooled_values(each: Sequence[CurveValues]) -> CurveValues:
    """Pool the values that the imputations give some curves at the same times."""
    estimate, se, df, n_subjects, extrapolated = map(np.array, zip(*each, strict=True))
    deviations = scaled_deviations(estimate)
    variance = np.mean(se**2, axis=0) + np.sum(deviations**2, axis=-1)
    with np.errstate(divide="ignore"):
        complete_df = 1 / np.mean(1 / df, axis=0)
    return CurveValues(
        estimate=estimate.mean(axis=0),
        se=np.sqrt(variance),
        df=pooled_df(complete_df, variance, deviations),
        n_subjects=n_subjects.min(axis=0),
        extrapolated=np.asarray(extrapolated.any(axis=0)),
    )


def pooled_curves(fit: Fitted, times: FloatArray, each: Sequence[Estimate]) -> Estimate:
    """Pool derived curves, with their draws.

    Parameters
    ----------
    fit : Fitted
        The pooled fit.
    times : (time,) array
        Its grid.
    each : sequence of Estimate
        The curves of each imputation, on a grid that has those times.
    """
    values = []
    draws = []
    for own in each:
        kept = np.isin(own.time, times)
        values.append(CurveValues._make(array[kept] for array in own.grid_values()))
        draws.append(own.draws[:, :, kept])
    deviations = scaled_deviations(np.array([own.estimate.T for own in values]))
    by_curve = pooled_draws(draws, deviations, fit.record.seed).swapaxes(0, 1)
    return derived.new_curves(fit, times, pooled_values(values), list(by_curve))
