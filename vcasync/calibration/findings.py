"""What a fit says and keeps of its calibration."""

from collections.abc import Iterator, Sequence

import numpy as np

from vcasync.calibration.calibrate import CalibratedFactor
from vcasync.calibration.sittings import shared_error_pvalue
from vcasync.core.design import Design
from vcasync.core.lag import NO_LAG
from vcasync.core.record import FitRecord
from vcasync.support.arrays import Arrays

Factors = Sequence[CalibratedFactor]

_BARELY_PREDICTABLE = 0.1  # of the residual variance
_FEW_REPEATED = 30  # subjects
_SHARED_ERROR = 0.01  # the level at which the response is found to follow measurement error
_SHARED_ERROR_ADVICE = (  # for one lag of a column, and for several
    ("Its estimated effect may then be too large or too small", ""),
    ("Its lags may then show opposite effects that are not there", " beside the lags"),
)
_NEAR = 0.01  # of the range of the measurements; a visit this close to them is not outside
_MANY_OUTSIDE = 0.2  # of the response's visits
_MOSTLY_OUTSIDE = 0.5  # with a lag, since the earliest visits must always look past the data
COMPARE = 'See plot_calibration(), and compare with method="one-step".'
ERRORS = {
    "jackknife": ", carrying the calibration model's uncertainty to first order",
    "sandwich": ", treating the predictions as fixed",
}
_VARIOGRAM = ("lag", "empirical", "fitted", "se")
_FIGURES = (
    "residual_sd",
    "measurement_error_sd",
    "held_out_r2",
    "held_out_slope",
    "explained",
    "n_repeated",
    "n_unmeasured",
)


def in_words(record: FitRecord) -> str:
    """The calibration, for a methods paragraph."""
    return (
        "We replaced each asynchronous covariate by its kriging prediction at the response's "
        "visits, from the subject's own measurements and other covariates under a fitted model of "
        "its mean, its covariance over time and its measurement error."
    ) + bool(record.lags) * (
        " All the lags of a covariate were predicted from that one model, and so drew on later "
        "measurements as well as earlier ones."
    )


def notes(design: Design, factors: Factors) -> Iterator[str]:
    """How much of each factor is predicted, and for whom."""
    for factor in factors:
        found = factor.diagnostics
        noise = (found.measurement_error_sd / found.residual_sd) ** 2
        yield (
            f"Calibration of {factor.label!r}: a subject's other measurements explain "
            f"{max(found.held_out_r2, 0):.0%} of the variance that time and the synchronous "
            f"covariates leave in a held-out one. An estimated {min(noise, 1):.0%} of that "
            "variance is measurement error."
        )
    unmeasured = {design.clocks[f.clock].name: f.diagnostics.n_unmeasured for f in factors}
    for table, count in unmeasured.items():
        if count:
            yield (
                f"For {count:,} of {design.n_subjects:,} subjects, who have no measurement in "
                f"table {table!r}, its covariates are predicted from time "
                "and the other covariates."
            )


def warnings(design: Design, factors: Factors) -> Iterator[str]:
    """Reasons to doubt the predictions."""
    for factor in factors:
        found = factor.diagnostics
        if found.misfit:
            yield (
                f"The covariance model fits {factor.label!r} poorly: {found.misfit}. The "
                f"calibrated estimates may be biased. {COMPARE}"
            )
        if (share := min(found.held_out_r2, found.explained)) < _BARELY_PREDICTABLE:
            yield (
                f"{factor.label!r} is barely predictable: a subject's own measurements explain "
                f"only {max(share, 0):.0%} of its variance at other times. Its coefficient rests "
                f"on the covariance model more than on the data. {COMPARE}"
            )
        if (p := shared_error_pvalue(design, factors, factor)) < _SHARED_ERROR:
            harm, remedy = _SHARED_ERROR_ADVICE[len(factor.places) > 1]
            yield (
                f"At the visits that measured both, the response follows the part of "
                f"{factor.label!r} that calibration takes for measurement error (p = {p:.2g}). "
                f"{harm}. Put the same visit's value in the response's table, and write it without "
                f'async(){remedy}, or compare with method="one-step".'
            )
    counts = {design.clocks[f.clock].name: f.diagnostics.n_repeated for f in factors}
    for table, repeated in counts.items():
        if repeated < _FEW_REPEATED:
            yield (
                f"Only {repeated} subjects were measured at two times or more in table "
                f"{table!r}, which is little to learn a covariance from. {COMPARE}"
            )
    visits = design.clocks[0].time
    for clock in design.clocks[1:]:
        first, last, (near, far) = clock.time.min(), clock.time.max(), clock.lag.ends
        beyond = np.maximum(first - visits, visits - last)
        if clock.lag.ends != NO_LAG.ends:
            looked_at = visits[:, None] - np.linspace(near, far, 11)
            if (outside := np.mean((looked_at < first) | (looked_at > last))) > _MOSTLY_OUTSIDE:
                yield (
                    f"At {clock.lag.words}, {outside:.0%} of the times that the responses look at "
                    f"lie outside those of table {clock.name!r}, {first:.4g} to {last:.4g}, so its "
                    "covariates are mostly extrapolated. Use a shorter lag, or keep to the visits "
                    "that it suits."
                )
        elif (outside := np.mean(beyond > _NEAR * (last - first))) > _MANY_OUTSIDE:
            yield (
                f"{outside:.0%} of the response's visits lie outside the times of table "
                f"{clock.name!r}, {first:.4g} to {last:.4g}, so its covariates are extrapolated "
                "there. Keep to the visits within those times."
            )


def arrays(factors: Factors) -> Arrays:
    """The diagnostics, for the result's Dataset."""
    column, found = ("calibration_column",), [factor.diagnostics for factor in factors]
    kept: dict[str, tuple[tuple[str, ...], object]] = {
        "column": (column, np.array([factor.label for factor in factors], dtype=object)),
    }
    for name in _FIGURES:
        kept[name] = column, np.array([getattr(one, name) for one in found])
    kept["poor_fit"] = column, np.array([one.misfit is not None for one in found], np.int8)
    for name in _VARIOGRAM:
        rows = [getattr(one.variogram, name) for one in found]
        kept[f"variogram_{name}"] = (*column, "calibration_bin"), np.array(rows)
    return {f"calibration_{name}": array for name, array in kept.items()}
