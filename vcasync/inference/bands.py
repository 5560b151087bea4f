"""Pointwise intervals, and simultaneous (sup-t) bands from bootstrap draws.

A band's critical value is a quantile of the largest error over time among the draws.
"""

import math

import numpy as np

from vcasync.errors import VcasyncError, warn
from vcasync.inference.curve import Curve
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import t_process_level, t_quantile
from vcasync.support.limits import MAX_DRAWS

KINDS = ("studentized", "flat", "pointwise")


def _rank(n_draws: int, alpha: float) -> int:
    """Which of the largest suprema is the 1 − α quantile; zero if there are too few."""
    return min(math.floor(alpha * (n_draws + 1) + 1e-9), n_draws)


def check_draws(n_draws: int, alpha: float) -> None:
    """Warn if `n_draws` cannot reach the level `alpha`."""
    if not n_draws:
        raise VcasyncError(
            "Simultaneous bands and tests need bootstrap draws, and this fit has none. "
            "Fit again with n_boot=1000."
        )
    if not _rank(n_draws, alpha):
        enough = math.ceil(min(10 / alpha, MAX_DRAWS + 1))
        fix = f", or fit again with n_boot={enough}" if enough <= MAX_DRAWS else ""
        warn(
            f"alpha={alpha:g} is too small for {n_draws:,} bootstrap draws: no p-value can fall "
            f"below {1 / (n_draws + 1):.2g}, and simultaneous bands are those of that level, so "
            f"they are too narrow. Use a larger alpha{fix}."
        )


def suprema(draws: FloatArray, scale: FloatArray) -> FloatArray:
    """The largest |draw| / scale over time, for each of (draw, time) `draws`: (draw,)."""
    ratio = np.abs(draws)
    ratio /= scale
    largest: FloatArray = ratio.max(axis=1, initial=0.0)
    return largest


def _critical_value(sup: FloatArray, alpha: float) -> float:
    """The order statistic that a supremum exceeds exactly when (1 + count) / (1 + B) ≤ α.

    B is the number of draws, and the count is of those whose supremum is at least as large. So a
    band excludes zero exactly when the bootstrap test rejects.
    """
    position = len(sup) - max(_rank(len(sup), alpha), 1)
    return float(np.partition(sup, position)[position])


def half_width(curve: Curve, alpha: float, kind: str, at: Curve | None = None) -> FloatArray:
    """How far the band reaches on each side of the estimate: (time,).

    Parameters
    ----------
    curve : Curve
        The curve, over whose times the band is simultaneous.
    alpha : float
        One less the confidence level.
    kind : {"studentized", "flat", "pointwise"}
        A studentized band is proportional to the standard error, with its critical value carried
        from the normal to Student's t at each time's degrees of freedom. A flat band has one width.
        With clusters, both take their critical value from a t process.
    at : Curve, optional
        The same curve at other times, where the same band is wanted. It needs no draws.
    """
    from scipy.special import ndtr

    at = at or curve
    if kind == "pointwise":
        width = at.se * t_quantile(alpha / 2, at.df)
    elif kind == "flat":
        used = curve.informative()
        critical = _critical_value(suprema(used.draws, np.ones_like(used.se)), alpha)
        if curve.by_cluster and critical > 0:
            # The time with the largest error is the one that decides a flat band.
            worst = used.se.argmax()
            critical = float(
                used.se[worst] * t_process_level(critical / used.se[worst], used.df[[worst]])[0]
            )
        width = np.full(at.se.shape, critical)
    else:
        used = curve.informative()
        critical = _critical_value(suprema(used.draws, used.se), alpha)
        # Monte Carlo error must not make a band narrower than the pointwise interval.
        width = at.se * t_quantile(min(float(ndtr(-critical)), alpha / 2), at.df)
        if curve.by_cluster:
            width = np.maximum(width, at.se * t_process_level(critical, at.df))
    return np.where(at.identified, width, np.nan)
