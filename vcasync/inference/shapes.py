"""Is a curve zero, a constant or a line? Supremum tests, and a check of the band.

A test fits the shape to the curve by weighted least squares, and compares the largest studentized
residual with the same statistic of each bootstrap draw. The check, which is that of Liu, Sun and
Cao (2023), asks whether any curve of that shape lies inside the simultaneous band.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vcasync.inference.bands import suprema
from vcasync.inference.curve import Curve
from vcasync.support.arrays import FloatArray, batches
from vcasync.support.distributions import (
    f_pvalue,
    hotelling,
    t_process_to_z,
    t_to_z,
    wald_pvalue,
    wald_statistic,
)

N_PARAMETERS = {"zero": 0, "constant": 1, "linear": 2}


@dataclass(frozen=True)
class Line:
    """A straight line through (`centre`, `level`), which stays accurate far from time zero."""

    centre: float = 0.0
    level: float = 0.0
    slope: float = 0.0

    def __call__(self, time: FloatArray) -> FloatArray:
        return self.level + self.slope * (time - self.centre)


def is_testable(curve: Curve, shape: str) -> bool:
    """Whether the curve has more times than the shape has parameters."""
    return len(curve.informative().time) > N_PARAMETERS[shape]


def _weighted_fit(curve: Curve, shape: str) -> tuple[float, FloatArray, FloatArray]:
    """Least squares for the shape, with weights 1/se².

    Returns
    -------
    centre : float
        The weighted mean of the times.
    basis : (parameter, time) array
        The shape's functions of time: 1, and for a line the time less the centre.
    to_parameters : (parameter, time) array
        The map from a curve's values to the shape's parameters.
    """
    weight = (curve.se.min() / curve.se) ** 2
    centre = float(weight @ curve.time / weight.sum())
    # Centred at the weighted mean, the two basis functions are orthogonal.
    basis = np.stack([np.ones_like(weight), curve.time - centre])[: N_PARAMETERS[shape]]
    return centre, basis, basis * weight / (basis**2 @ weight)[:, None]


def fitted_shape(curve: Curve, shape: str) -> Line:
    """The 1/se²-weighted constant or line through a testable curve."""
    used = curve.with_positive_errors()
    centre, _, to_parameters = _weighted_fit(used, shape)
    return Line(centre, *(to_parameters @ used.estimate).tolist())


def _root_sum_square(draws: FloatArray) -> FloatArray:
    total: FloatArray = np.sqrt(np.einsum("bt,bt->t", draws, draws))
    return total


def _departure(curve: Curve, shape: str) -> tuple[float, FloatArray]:
    """The largest studentized distance from the shape: of the estimate, and of each draw."""
    residual = curve.estimate
    draws = curve.draws
    se = curve.se
    if shape != "zero":
        _, basis, to_parameters = _weighted_fit(curve, shape)
        residual = residual - to_parameters @ residual @ basis
        draws = draws @ to_parameters.T @ basis
        np.subtract(curve.draws, draws, out=draws)
        # A residual's standard error is the estimate's, shrunk as the fit shrinks the draws.
        before = _root_sum_square(curve.draws)
        after = _root_sum_square(draws)
        # Where the shape absorbs all of the error, only rounding is left: it must not count.
        free = (after > 1e-7 * before) & (before > 0)
        se = np.where(free, se * after / np.where(free, before, 1.0), np.inf)
    to_z = t_process_to_z if curve.by_cluster else t_to_z
    return float(to_z(residual / se, curve.df).max()), suprema(draws, se)


def shape_test(curves: Sequence[Curve], shape: str) -> tuple[float, float]:
    """The statistic and the p-value for the hypothesis that each testable curve has the shape."""
    statistic = 0.0
    null = np.zeros(len(curves[0].draws))
    for curve in curves:
        observed, drawn = _departure(curve.with_positive_errors(), shape)
        statistic = max(statistic, observed)
        null = np.maximum(null, drawn)
    return statistic, (1 + int(np.count_nonzero(null >= statistic))) / (1 + len(null))


def average_pvalue(curves: Sequence[Curve]) -> float:
    """The Wald test that the curves' 1/se²-weighted averages over time are all zero."""
    used = [curve.informative() for curve in curves]
    weights = [_weighted_fit(curve, "constant")[2][0] for curve in used]
    pairs = list(zip(used, weights, strict=True))
    averages = np.array([curve.estimate @ weight for curve, weight in pairs])
    draws = np.array([curve.draws @ weight for curve, weight in pairs])
    # An average rests on at least as many subjects as its best time does.
    df = min(float(curve.df.max()) for curve in used)
    covariance = draws @ draws.T / draws.shape[1]
    if curves[0].by_cluster:
        statistic, df = hotelling(wald_statistic(averages, covariance), len(averages), df)
        return f_pvalue(statistic, len(averages), df)
    return wald_pvalue(averages, covariance, df)


def _slope_range(time: FloatArray, lower: FloatArray, upper: FloatArray) -> tuple[float, float]:
    """The least and the greatest slope of a line in a band. If there is none, they cross.

    A line of slope b fits if and only if lower(t) − upper(s) ≤ b (t − s) for all s and t.
    """
    least = -np.inf
    most = np.inf
    for rows in batches(np.full(len(time), len(time)), 1e6):
        run = time[rows, None] - time
        slopes = (lower[rows, None] - upper) / np.where(run == 0, 1.0, run)
        least = max(least, slopes.max(where=run > 0, initial=-np.inf))
        most = min(most, slopes.min(where=run < 0, initial=np.inf))
    return least, most


def shape_in_band(curve: Curve, half_width: FloatArray, shape: str) -> Line | None:
    """A line of that shape inside the band, near the fitted one; None only if there is none.

    The band is the curve's estimate plus and minus `half_width`, which is (time,).
    """
    known = curve.identified
    time = curve.time[known]
    # Where the error is zero the band is a point, which rounding alone must not move.
    margin = half_width[known] + 1e-10 * np.median(half_width[known])
    lower = curve.estimate[known] - margin
    upper = curve.estimate[known] + margin
    if shape == "zero":
        return Line() if lower.max() <= 0 <= upper.min() else None
    fitted = fitted_shape(curve, shape)
    if shape == "linear":
        least, most = _slope_range(time, lower, upper)
        if least > most:
            return None
        slope = min(max(fitted.slope, least), most)
    elif lower.max() > upper.min():
        return None
    else:
        slope = 0.0
    trend = slope * (time - fitted.centre)
    level = min(max(fitted.level, (lower - trend).max()), (upper - trend).min())
    return Line(fitted.centre, float(level), float(slope))
