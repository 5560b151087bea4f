"""The effect of a covariate's value against a reference value, and the tests of ``s()`` terms.

An effect is a contrast of constant coefficients: the design's columns at a value, less those at the
reference. It is on the scale of the link. Its covariance is the constants', which for an ``s()``
term includes the allowance for smoothing bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.record import SmoothRecord, TermRecord
from vcasync.errors import VcasyncError, one_of, warn
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.terms import Terms
from vcasync.formula import SmoothBasis, smooth_basis_of
from vcasync.inference import shapes
from vcasync.inference.bands import KINDS, check_draws, half_width
from vcasync.inference.curve import Curve
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import check_alpha

N_VALUES = 101  # at which a curve in a covariate is shown
_BAND_FLOOR = 2.0  # standard errors of the centred curve at the reference


@dataclass(frozen=True)
class EffectCurve(Curve):
    """An effect along a covariate. Its simultaneous band is a multiple of `band_scale`."""

    band_scale: FloatArray  # (value,)
    deviations: FloatArray | None = None  # (value, imputation) if the fit is pooled

    def for_band(self, kind: str) -> Curve:
        """The curve, with the errors that a band of this `kind` is scaled by."""
        se = self.se if kind == "pointwise" else self.band_scale
        return Curve(self.time, self.estimate, se, self.df, self.draws, by_cluster=self.by_cluster)


def effect_curve(
    fit: Fitted,
    names: Sequence[str],
    columns: FloatArray,
    at_reference: FloatArray,
    positions: FloatArray,
) -> EffectCurve:
    """Estimate an effect, with its errors and its draws.

    The standard error shrinks to zero toward the reference, so a band in proportion to it would
    claim to know the curve's slope there. A smooth fit does not know that at a threshold. The band
    of an s() term therefore has a floor, of twice the error of the centred curve at the reference.
    Any scale gives a valid band, since the critical value is found for that scale.

    Parameters
    ----------
    fit
        The fit.
    names
        The design's columns that depend on the covariate, all with constant coefficients.
    columns : (value, name)
        Those columns at each of the covariate's values.
    at_reference : (name,)
        The same at the reference value.
    positions : (value,)
        Where the values lie along the curve's axis.
    """
    constants = fit.estimate.constants
    own = [fit.names.constants.index(name) for name in names]
    covariance = constants.covariance[np.ix_(own, own)]
    contrasts = columns - at_reference
    effect = constants.combination(contrasts, own)
    draws = constants.draws[:, own] @ contrasts.T

    smooth_part = np.where(np.isin(names, fit.names.plain_constants), 0.0, at_reference)
    floor = _BAND_FLOOR * np.sqrt(smooth_part @ covariance @ smooth_part)
    band_scale = np.where(effect.se > 0, np.hypot(effect.se, floor), 0.0)
    deviations = constants.deviations_of(contrasts, own)
    return EffectCurve(
        positions,
        effect.estimate,
        effect.se,
        effect.df,
        draws,
        band_scale,
        deviations,
        by_cluster=fit.record.shares_clusters,
    )


def effect_limits(
    fit: Fitted, curve: EffectCurve, alpha: float, kind: str, exponentiate: bool
) -> FloatArray:
    """An effect with its band of that `kind`: (estimate, lower, upper; value)."""
    margin = half_width(curve.for_band(kind), alpha, kind)
    return fit.scaled(curve.estimate + np.outer([0, -1, 1], margin), exponentiate)


def term_record(fit: Fitted, label: str) -> TermRecord:
    return next(term for term in fit.record.terms if term.label == label)


def smooth_record(fit: Fitted, label: str) -> SmoothRecord:
    return next(smooth for smooth in fit.record.smooths if smooth.label == label)


def basis_of(fit: Fitted, label: str) -> SmoothBasis:
    """The basis of the s() term with this label."""
    first_column = fit.record.design_columns.index(fit.names.groups[label][0])
    (factor,) = fit.record.column_factors[first_column]
    return smooth_basis_of(fit.record.encoding, factor)


def smooth_curve(
    fit: Fitted, label: str, values: FloatArray | None = None, reference: float | None = None
) -> EffectCurve:
    """An s() term's effect at some `values` of what stands inside s(), against the `reference`.

    By default the values span the middle 95% of those that were fitted, and the reference is their
    median.
    """
    basis = basis_of(fit, label)
    if values is None:
        values = np.linspace(*basis.bulk, N_VALUES)
    if reference is None:
        reference = basis.median
    (at_reference,) = basis(np.array([reference]))
    return effect_curve(fit, fit.names.groups[label], basis(values), at_reference, values)


def smooth_test(fit: Fitted, label: str, shape: str) -> tuple[float, float]:
    """The statistic and the p-value of an s() term's score test; NaN if it has no such test."""
    record = smooth_record(fit, label)
    test = {"zero": record.zero, "linear": record.linear}.get(shape)
    return (test[0], test[1]) if test else (np.nan, np.nan)


def _smooth_test_row(
    fit: Fitted, label: str, shape: str, alpha: float, kind: str
) -> dict[str, Any]:
    """The row of `shape_tests` for one s() term."""
    if shape == "constant":
        raise VcasyncError(
            f"{label!r} is a curve in a covariate, and is the same at all times. Use test_zero to "
            "ask whether it is flat, or test_linear whether it is straight."
        )
    statistic, pvalue = smooth_test(fit, label, shape)
    if np.isnan(pvalue):
        raise VcasyncError(
            f"test_{shape} cannot test {label!r}, since these data can show none of its bends."
        )
    curve = smooth_curve(fit, label).for_band(kind).informative()
    inside = shapes.shape_in_band(curve, half_width(curve, alpha, kind), shape)
    row = {"statistic": statistic, "pvalue": pvalue, "inside_band": inside is not None}
    if shape == "linear":
        line = shapes.fitted_shape(curve, shape)
        row |= {"intercept": line.level - line.slope * line.centre, "slope": line.slope}
    return row


def shape_tests(fit: Fitted, shape: str, terms: Terms, alpha: float, kind: str) -> pd.DataFrame:
    """Test curves in time and s() terms alike, and warn of few events. See `CurveSet.test_zero`."""
    table = _shape_tests(fit, shape, terms, alpha, kind)
    caution = fit.few_events_caution(table.index)
    if caution:
        warn(caution)
        table.attrs["note"] = caution
    return table


def _shape_tests(fit: Fitted, shape: str, terms: Terms, alpha: float, kind: str) -> pd.DataFrame:
    """A row for each of `terms`, in the order given."""
    if terms is None:
        names = [*fit.names.curves, *(fit.names.smooths if shape != "constant" else ())]
    else:
        names = fit.names.resolve(terms)
    smooths = [name for name in names if name in fit.names.smooths]
    in_time = fit.tests(shape, [name for name in names if name not in smooths], alpha, kind)
    if not smooths:
        return in_time
    check_draws(fit.n_draws, check_alpha(alpha))
    one_of("kind", kind, KINDS, VcasyncError)
    rows: dict[Any, Any] = in_time.to_dict("index")
    rows |= {label: _smooth_test_row(fit, label, shape, alpha, kind) for label in smooths}
    order = pd.Index(list(dict.fromkeys(names)), name="term")
    return pd.DataFrame([rows[name] for name in order], order)


def with_smooth_rows(
    table: pd.DataFrame, fit: Fitted, alpha: float, kind: str, exponentiate: bool
) -> pd.DataFrame:
    """Add each s() term's effect to the table of `Fitted.to_frame`, with a column `value`."""
    if not fit.names.smooths:
        return table
    parts = [table]
    for label in fit.names.smooths:
        curve = smooth_curve(fit, label)
        estimate, lower, upper = effect_limits(fit, curve, alpha, "pointwise", exponentiate)
        _, band_lower, band_upper = effect_limits(fit, curve, alpha, kind, exponentiate)
        columns = {
            "term": label,
            "varying": False,
            "estimate": estimate,
            "se_log" if exponentiate else "se": curve.se,
            "df": curve.df,
            "n_subjects": fit.record.n_subjects,
            "ci_lower": lower,
            "ci_upper": upper,
            "band_lower": band_lower,
            "band_upper": band_upper,
            "value": curve.time,
        }
        parts.append(pd.DataFrame(columns))
    joined = pd.concat([part for part in parts if len(part)], ignore_index=True)
    return joined.reindex(columns=[*table.columns, "value"])
