"""Curves that are made from a fit's coefficients: sums of them, and means on their own scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vcasync.core.families import Family
from vcasync.errors import warn
from vcasync.estimates.estimate import CurveValues, Estimate, Evaluation
from vcasync.estimates.fitted import Fitted, Held
from vcasync.inference.combination import combine
from vcasync.support.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(Fitted):
    """Curves that are computed afresh from their `source` at any time, and not interpolated."""

    source: Estimate
    evaluate: Callable[[Evaluation], CurveValues]

    def evaluate_curves(self, times: FloatArray) -> tuple[Evaluation, CurveValues]:
        evaluation = self.source.at(times)
        return evaluation, self.evaluate(evaluation)


@dataclass(frozen=True, eq=False, kw_only=True)
class Means(Fitted):
    """Mean responses.

    Their standard errors are by the delta method. Their bands are those of the linear predictors
    in `link`, put through the inverse link.
    """

    link: Derived
    family: Family

    @classmethod
    def of_link(cls, link: Derived, family: Family, held: Held) -> "Means":
        """The means whose linear predictors are `link`, with the covariates `held` fixed."""
        linear = link.estimate
        warn_of_impossible_means(family, linear.curves, "points of the profiles")
        gradient = mean_slope(family, linear.curves)
        means = replace(
            linear,
            curves=mean_response(family, linear.curves),
            se=np.abs(gradient) * linear.se,
            draws=gradient * linear.draws,
        )
        return cls(
            means, link.record, link.names, quantity="mean", held=held, link=link, family=family
        )

    def evaluate_curves(self, times: FloatArray) -> tuple[Evaluation, CurveValues]:
        evaluation, linear = self.link.evaluate_curves(times)
        means = linear._replace(
            estimate=mean_response(self.family, linear.estimate),
            se=np.abs(mean_slope(self.family, linear.estimate)) * linear.se,
        )
        return evaluation, means

    def limits(
        self,
        name: str,
        alpha: float,
        kind: str,
        exponentiate: bool,
        times: FloatArray | None = None,
    ) -> FloatArray:
        """The band of the linear predictor on the response's scale. See `Fitted.limits`."""
        linear = self.link.limits(name, alpha, kind, False, times)
        return self.scaled(mean_limits(self.family, linear), exponentiate)


def _has_no_mean(family: Family, linear: FloatArray) -> BoolArray:
    return np.asarray(np.isnan(linear) | family.is_impossible(linear))


def mean_response(family: Family, linear: FloatArray) -> FloatArray:
    """The inverse link times any trials, in a new array.

    A mean outside the family's range is NaN."""
    return np.where(_has_no_mean(family, linear), np.nan, family.trials * family.mean(linear))


def mean_slope(family: Family, linear: FloatArray) -> FloatArray:
    """The derivative of `mean_response` in the linear predictor, for the delta method."""
    return np.where(_has_no_mean(family, linear), np.nan, family.trials * family.slope(linear))


def warn_of_impossible_means(family: Family, linear: FloatArray, what: str) -> None:
    """Say why some means are NaN, if the link is the cause. `what` names them, such as "rows"."""
    n_impossible = int(family.is_impossible(linear).sum())
    if n_impossible:
        warn(
            f"The model gives an impossible mean for {n_impossible:,} of {linear.size:,} {what}, "
            f"so these get none. {family.range_advice}"
        )


def _breaks_at_zero(family: Family) -> bool:
    """Whether the inverse link turns, ends or has a pole at zero, as most powers do."""
    below, at_zero, above = family.mean(np.array([-0.5, 0.0, 0.5]))
    return not (below < at_zero < above or below > at_zero > above)


def mean_limits(family: Family, linear: FloatArray) -> FloatArray:
    """Put an estimate and its limits, (3, point), through the inverse link, which may decrease.

    A limit that would leave the family's range stops at the end of that range. Under a link with a
    turn or a pole at zero, the limits keep to the estimate's side of it, where the link is
    monotone. So an interval always holds its own mean.
    """
    if _breaks_at_zero(family):
        crosses_zero = np.sign(linear) == -np.sign(linear[0])
        linear = np.where(crosses_zero, np.copysign(0.0, linear[0]), linear)
    estimate, at_lower, at_upper = mean_response(family, linear)
    _, lower_left_range, upper_left_range = family.is_impossible(linear) & ~np.isnan(estimate)
    least, greatest = (family.trials * end for end in family.mean_range)
    rises = family.slope(linear[0]) > 0
    at_lower = np.where(lower_left_range, np.where(rises, least, greatest), at_lower)
    at_upper = np.where(upper_left_range, np.where(rises, greatest, least), at_upper)
    lower = np.minimum(at_lower, at_upper)
    upper = np.maximum(at_lower, at_upper)
    return np.where(np.isnan(estimate), np.nan, [estimate, lower, upper])


def _weighted(weights: FloatArray) -> IntArray:
    """The positions of the coefficients that have a weight at some time."""
    return np.flatnonzero(np.nan_to_num(weights).any(axis=0))


def combined(fit: Fitted, evaluation: Evaluation, weights: FloatArray) -> CurveValues:
    """The linear combination a(t)′θ(t) of the coefficients, as one curve.

    Parameters
    ----------
    fit : Fitted
        The fit whose coefficients are θ.
    evaluation : Evaluation
        Its estimate at the times wanted. A coefficient that has no weight may be NaN.
    weights : (time, coefficient) array
        The weights a(t).
    """
    used = _weighted(weights)
    deviations = evaluation.deviations()
    combination = combine(
        weights[:, used],
        evaluation.coefficients()[:, used],
        evaluation.covariance()[:, used][:, :, used],
        evaluation.leverage_products()[:, used][:, :, used],
        None if deviations is None else deviations[:, used],
    )
    extrapolated = evaluation.is_extrapolated(weights)
    n_subjects = np.where(extrapolated, 0.0, _subjects_behind(fit, evaluation, weights))
    return CurveValues(
        estimate=combination.estimate[:, None],
        se=combination.se[:, None],
        df=combination.df[:, None],
        n_subjects=n_subjects[:, None],
        extrapolated=extrapolated[:, None],
    )


def _subjects_behind(fit: Fitted, evaluation: Evaluation, weights: FloatArray) -> FloatArray:
    """The number of subjects behind `combined` at each time: the fewest behind any of its parts."""
    used = _weighted(weights)
    curves = used[used < len(fit.names.curves)]
    if not len(curves):
        return np.full(len(weights), float(fit.record.n_subjects))
    counts = evaluation.subjects_near()[:, curves]
    if fit.names.curves[curves[0]] == "Intercept":
        # A group's difference counts the reference group too, which cancels in their sum.
        beyond_reference = counts - counts[:, :1]
        same_weight = np.isclose(weights[:, curves], weights[:, curves[:1]], equal_nan=True)
        groups = np.flatnonzero(same_weight.all(axis=0) & (beyond_reference > 0).any(axis=0))
        if len(groups) == 1:
            return np.asarray(beyond_reference[:, groups[0]])
    return np.asarray(counts.min(axis=1))


def combined_draws(fit: Fitted, weights: FloatArray) -> FloatArray:
    """The bootstrap draws of `combined` on the grid: (draw, time)."""
    estimate = fit.estimate
    draws = np.zeros((fit.n_draws, len(weights)))
    for j in _weighted(weights):
        if j < estimate.n_curves:
            draws += weights[:, j] * estimate.draws[:, j]
        else:
            draws += weights[:, j] * estimate.constants.draws[:, [j - estimate.n_curves]]
    return draws


def side_by_side(curves: Sequence[CurveValues]) -> CurveValues:
    """Several curves at the same times, as one set of values."""
    return CurveValues(*(np.hstack(arrays) for arrays in zip(*curves, strict=True)))


def new_curves(
    fit: Fitted, times: FloatArray, values: CurveValues, draws: Sequence[FloatArray]
) -> Estimate:
    """The estimate of some curves that were derived from a fit.

    Parameters
    ----------
    fit : Fitted
        The fit, whose gaps and visits the new curves share.
    times : (time,) array
        The fit's grid, or any times if it has constants alone.
    values : CurveValues
        The new curves at those times.
    draws : sequence of (draw, time) arrays
        Each new curve's bootstrap draws.
    """
    return Estimate(
        time=times,
        segment=fit.estimate.segment if fit.names.curves else np.zeros(len(times), np.intp),
        curves=values.estimate.T,
        se=values.se.T,
        df=values.df.T,
        n_subjects=values.n_subjects.T.astype(np.intp),
        draws=np.stack(draws, axis=1),
        visits=fit.estimate.visits,
        followed=fit.estimate.followed,
        schedule=fit.estimate.schedule,
        extrapolated=values.extrapolated.T,
    )
