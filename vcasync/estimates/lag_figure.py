"""The figure of each lagged column's coefficients against their lags."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from vcasync.core.lag import NO_LAG
from vcasync.core.record import LaggedCovariate
from vcasync.errors import VcasyncError
from vcasync.estimates.figures import captioned, ylabel
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.labels import Labels
from vcasync.estimates.schedule import spread_over, visit_times
from vcasync.plotting import lags
from vcasync.plotting.style import AxesLike
from vcasync.support import wording
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import check_alpha, t_quantile

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _chosen(fit: Fitted, column: str | None) -> list[LaggedCovariate]:
    """The lagged covariates that have the name `column`, or else are made from that column."""
    covariates = list(fit.record.lags)
    has_lags = any(factor.lag != NO_LAG for factor in fit.record.factors)
    if not covariates and has_lags and fit.names.smooths:
        raise VcasyncError("An s() term has a whole curve at each lag. Use plot_bands().")
    if not covariates:
        raise VcasyncError("This model has no lags to plot. Write one as async(z, lag=1).")
    if column is None:
        return covariates
    named = [
        covariate for covariate in covariates if column in (covariate.label, *covariate.columns)
    ]
    chosen = named or [covariate for covariate in covariates if column in covariate.reads]
    if chosen:
        return chosen
    choices = wording.quoted(covariate.label for covariate in covariates)
    raise VcasyncError(f"{column!r} has no lags in this model. Choose from {choices}.")


def _title(covariate: LaggedCovariate, labels: Labels) -> str:
    """The user's words for a lagged coefficient, without the lag."""
    for name, lag in zip(covariate.columns, covariate.lags, strict=True):
        suffix = lag.name("")
        if suffix in labels(name):
            return labels(name).replace(suffix, "")
    return labels(covariate.label)


def _default_times(fit: Fitted, curves: list[str]) -> FloatArray:
    """An early, a middle and a late time at which every curve has an estimate."""
    known = np.isfinite([fit.curve(name).estimate for name in curves]).all(axis=0)
    scheduled = visit_times(fit.estimate)
    if len(scheduled) > 1:
        return spread_over(scheduled, np.array([0.1, 0.5, 0.9]))
    times = fit.estimate.time[known if known.any() else slice(None)]
    return np.unique(np.quantile(times, [0.1, 0.5, 0.9], method="nearest"))


def _intervals(
    fit: Fitted, names: list[str], times: ArrayLike | None, alpha: float, labels: Labels
) -> dict[str, dict[str, FloatArray]]:
    """The pointwise intervals of the coefficients `names`, with curves read at `times`.

    The result maps each entry of the legend, and then each coefficient, to its estimate, lower
    limit and upper limit. Constants share one entry, and each time has its own.
    """
    table = fit.constants(alpha)[["estimate", "lower", "upper"]]
    found = {lags.CONSTANT: {name: table.loc[name].to_numpy() for name in table.index}}
    curves = [name for name in names if name in fit.names.curves]
    if curves:
        at = fit.at(_default_times(fit, curves) if times is None else times).sel(term=curves)
        width = at["se"].values * t_quantile(alpha / 2, at["df"].values)
        limits = at["estimate"].values + np.multiply.outer([0, -1, 1], width)
        for time, by_curve in zip(wording.times(at["time"].values), limits.T, strict=True):
            found[f"{labels.time} = {time}"] = dict(zip(curves, by_curve, strict=True))
    elif times is not None:
        raise VcasyncError(
            "`times` is for lags inside tv(), and these coefficients are constant. Leave it out."
        )
    return found


def plot_lags(
    fit: Fitted,
    labels: Labels,
    column: str | None = None,
    *,
    times: ArrayLike | None = None,
    alpha: float = 0.05,
    exponentiate: bool = False,
    axes: AxesLike = None,
) -> Figure:
    """Draw a panel for each lagged covariate. See `VaryingCoefficientResults.plot_lags`."""
    covariates = _chosen(fit, column)
    alpha = check_alpha(alpha)
    names = [name for covariate in covariates for name in covariate.columns]
    intervals = _intervals(fit, names, times, alpha, labels)
    panels = []
    for covariate in covariates:
        own = covariate.columns
        series = {}
        for label, by_name in intervals.items():
            if by_name.keys() & own:
                limits = np.array([by_name.get(name, [np.nan] * 3) for name in own])
                series[label] = fit.scaled(limits.T, exponentiate)
        ends = np.array([lag.ends for lag in covariate.lags])
        quantity = ylabel(fit, own[0], exponentiate, labels)
        panels.append(lags.Panel(_title(covariate, labels), quantity, ends, series))
    unit = fit.record.time_scale.unit or "time units"
    figure = lags.plot_lags(
        panels,
        xlabel=f"lag ({unit} before the response)",
        interval=f"{wording.percent(1 - alpha)} interval",
        ratio=exponentiate,
        axes=axes,
    )
    return captioned(figure, axes, synthetic=fit.record.synthetic)
